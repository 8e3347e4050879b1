"""Where the HSM and the TPM are."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from attestation.encoding.canonical import matching

Label = Annotated[str, Meta(min_length=1, max_length=32)]


class HsmSettings(Struct, frozen=True, forbid_unknown_fields=True):
    module: Path
    token: Label
    # Without it, the PIN comes from the environment.
    pin_file: Path | None = None
    key_label: Label = "gec-kia"


class TpmSettings(Struct, frozen=True, forbid_unknown_fields=True):
    tcti: Annotated[str, matching(r"^[a-z]+(:[ -~]*)?\Z", "a TCTI such as device:/dev/tpmrm0")] = (
        "device:/dev/tpmrm0"
    )
    # PEM files with the certificates between the TPM's EK certificate and its maker's root.
    ek_intermediates: tuple[Path, ...] = ()
