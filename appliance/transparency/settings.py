"""The transparency services and the witnesses that a kernel calls."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from appliance.host.remote import check_url
from attestation.errors import Malformed
from attestation.records.note import NoteKey
from attestation.records.registration import LeafRule

Seconds = Annotated[float, Meta(gt=0, le=86_400)]


class TransparencySettings(Struct, frozen=True, forbid_unknown_fields=True):
    url: str
    # The service's public key. Its own key endpoint is never believed.
    key: Path
    ca_file: Path | None = None
    max_backlog: Annotated[int, Meta(ge=1)] = 10_000
    # Whether a reply waits for its receipt.
    strict: bool = False
    leaf: LeafRule = "hash"
    # From the kernel key's certificate up. With it, the service gets only checkpoints, from a did:x509.
    certificate_chain: Path | None = None

    def __post_init__(self) -> None:
        check_url(self.url)


class WitnessSettings(Struct, frozen=True, forbid_unknown_fields=True):
    url: str
    # NAME+ID+KEY.
    key: str
    ca_file: Path | None = None
    interval_seconds: Seconds = 10

    def __post_init__(self) -> None:
        check_url(self.url)
        try:
            NoteKey.of_witness(self.key)
        except Malformed as error:
            raise ValueError(str(error)) from error


# One table, or several.
Services = (
    TransparencySettings | Annotated[tuple[TransparencySettings, ...], Meta(min_length=1, max_length=8)]
)
Witnesses = Annotated[tuple[WitnessSettings, ...], Meta(max_length=16)]


def listed(services: Services) -> tuple[TransparencySettings, ...]:
    return services if isinstance(services, tuple) else (services,)
