"""The measurement of the kernel's own code."""

from pathlib import Path

import appliance
import attestation
from attestation.encoding import canonical
from attestation.encoding.digests import sha256, sha256_hex
from attestation.records.evidence import replay


def code_digest() -> bytes:
    """Over the name and content of each source file, so it is the same wherever a release is installed."""
    sources = {}
    for package in appliance, attestation:
        root = Path(str(package.__file__)).parent
        for path in root.rglob("*.py"):
            sources[path.relative_to(root.parent).as_posix()] = sha256_hex(path.read_bytes())
    return sha256(canonical.encode(sources))


def reference_value() -> bytes:
    """What the code PCR holds once this release has measured itself."""
    return replay([code_digest()])
