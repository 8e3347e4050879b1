"""Does once in the fork server what each forked process would repeat. The server imports this last."""

import gc
import ssl
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from appliance.api.http.console import page_routes
from appliance.custody import code
from attestation.encoding import keys
from tests.support.caches import for_every_process
from tests.support.commands import offline

for replacement in for_every_process():
    setattr(*replacement)
code.code_digest()

# The first use of each of these fills tables in OpenSSL, re, typer or pydantic.
ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
load_pem_public_key(keys.public_pem(Ed25519PrivateKey.from_private_bytes(bytes(32)).public_key()).encode())
page_routes()
# Without an issuer, the command stops as soon as it has parsed its options.
offline("transparency", "serve", "--dir=unused", "--json")

# An audit does the same for msgspec and asn1crypto. A mutation run must not find its results in a cache.
if "tests.mutation.plugin" not in sys.modules:
    sample = Path(__file__).parents[1] / "released/2"
    options = f"--trust={sample}/trust.toml", "--allow-simulated", "--at=2100-01-01T00:00:00Z"
    # A fault in the audit should fail the tests of the audit, and not the start of this server.
    with suppress(Exception):
        offline("verify", "audit", sample / "audit.zip", *options)
    # A forked process may have its own TMPDIR.
    tempfile.tempdir = None

# No forked process needs to collect garbage among the loaded modules.
gc.freeze()
