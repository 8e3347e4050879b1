"""The configuration file, parsed once."""

import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import unquote

from msgspec import Struct, field

from appliance.custody.export.settings import BackupSettings
from appliance.custody.settings import (
    AnchorSettings,
    Custody,
    HsmSettings,
    KeyStoreSettings,
    TeeSettings,
    TpmSettings,
)
from appliance.disclosure.settings import DisclosureSettings
from appliance.gateway.settings import GatewaySettings
from appliance.identity.releases import ReleaseSettings
from appliance.kernel.core.decision import MandateSettings
from appliance.notifications.settings import Destinations
from appliance.peer.settings import PeerSettings
from appliance.runtime.state_folder import StateFolder
from appliance.service.sign_in.settings import SignInSettings
from appliance.telemetry.settings import TelemetrySettings
from appliance.transparency.settings import Services, Witnesses, listed
from appliance.wire.address import Address, ip_address
from attestation.encoding import files
from attestation.encoding.canonical import matching
from attestation.encoding.digests import HexDigest
from attestation.errors import FailedPrecondition, Malformed
from attestation.records.identity.certificate import AZURE_KINDS, KeyCustody
from attestation.records.log.statement import Signing

Host = Annotated[
    str,
    matching(
        r"^([A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*|[0-9A-Fa-f:.]+)\Z", "a host name or an IP address"
    ),
]


class ListenSettings(Struct, frozen=True, forbid_unknown_fields=True):
    grpc: str = "127.0.0.1:7443"
    https: str = "127.0.0.1:8443"
    # The host name in the URIs that the kernel signs. It defaults to the host of `https`.
    public_host: Host | None = None
    # The address at which people's browsers reach the HTTPS port. Links and redirects use it.
    public_url: str | None = None

    def __post_init__(self) -> None:
        try:
            grpc, https = Address.parse(self.grpc), Address.parse(self.https)
        except Malformed as error:
            raise ValueError(str(error)) from error
        try:
            _ = self.public_address
        except Malformed as error:
            raise ValueError(f"public_url: {error}") from error
        if grpc == https and grpc.port:
            raise ValueError("grpc and https need different ports")
        if (address := ip_address(self.host)) and address.is_unspecified:
            raise ValueError(f"clients cannot connect to {self.host}; set public_host")

    @property
    def host(self) -> str:
        return self.public_host or Address.parse(self.https).host

    @property
    def public_address(self) -> Address | None:
        return None if self.public_url is None else Address.of_origin(self.public_url)

    @property
    def public_origin(self) -> str | None:
        """`public_url` in the form that a path can be appended to, or None if it is not set."""
        return address.origin if (address := self.public_address) else None


class DatabaseSettings(Struct, frozen=True, forbid_unknown_fields=True):
    url: Annotated[str, matching(r"^postgres(ql)?://", "a URL that starts with postgresql://")]

    @property
    def ca_file(self) -> Path | None:
        """Returns the file of certificate authorities that the URL names, if any."""
        return next((each for each in self._files("sslrootcert") if str(each) != "system"), None)

    @property
    def credential_files(self) -> list[Path]:
        return [*self._files("passfile"), *self._files("sslkey")]

    def _files(self, parameter: str) -> list[Path]:
        return [Path(unquote(each)) for each in re.findall(f"[?&]{parameter}=([^&]+)", self.url)]


class Config(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    version: Literal[1]
    state_dir: Path
    key_custody: KeyCustody = "hsm"
    hsm: HsmSettings | None = None
    key_store: KeyStoreSettings | None = None
    transparency: Services
    disclosure: DisclosureSettings
    signing: Signing = "entry"
    # If this is unset, the kernel uses SQLite files in the state folder.
    database: DatabaseSettings | None = None
    # Whether a shadow may take over.
    cluster: bool = False
    # The kernel ids of shadows that get no more Zone B keys.
    retired_shadows: tuple[HexDigest, ...] = ()
    tpm: TpmSettings = TpmSettings()
    listen: ListenSettings = ListenSettings()
    mandates: MandateSettings = MandateSettings()
    tee: TeeSettings | None = None
    anchor: AnchorSettings = AnchorSettings()
    witnesses: Witnesses = ()
    peer: PeerSettings = PeerSettings()
    telemetry: TelemetrySettings = TelemetrySettings()
    gateway: GatewaySettings = field(default_factory=GatewaySettings)
    notifications: Destinations = {}
    sign_in: SignInSettings | None = None
    releases: tuple[ReleaseSettings, ...] = ()
    # The image sets this to the signed releases from its configuration disk.
    packed_releases: Path | None = None
    backup: BackupSettings | None = None
    # The folder of an embedded transparency service on this machine. Backups and moves take it along.
    transparency_dir: Path | None = None

    def __post_init__(self) -> None:
        check_azure(self.tpm, self.tee)
        if self.cluster and not (self.database and self.witnesses):
            raise ValueError("a cluster needs a [database] and at least one [[witnesses]] table")
        if self.custody.kind != self.key_custody:
            raise ValueError(
                'key_custody = "tpm" uses no token; leave out [hsm]'
                if self.hsm
                else 'the table [hsm] is missing; for a kernel without a token, set key_custody = "tpm"'
            )
        if self.custody.seals_zone_b and self.key_store is None:
            raise ValueError("keys that the TPM seals need a [key_store], with folder and approval_key")

    @property
    def custody(self) -> Custody:
        return Custody(self.tpm, self.hsm, self.key_store, self.state.key_store_marker)

    @property
    def ca_files(self) -> list[Path]:
        """Returns the files of certificate authorities that the kernel uses, each once."""
        paths = [
            *(each.ca_file for each in listed(self.transparency)),
            *(each.ca_file for each in self.witnesses),
            *(each.ca_file for each in self.notifications.values()),
            *self.gateway.ca_files,
            *self.disclosure.provider_roots,
            self.telemetry.ca_file if self.telemetry.otlp_url else None,
            self.sign_in.ca_file if self.sign_in else None,
            self.database.ca_file if self.database else None,
        ]
        return list(dict.fromkeys(filter(None, paths)))

    def require_hsm(self) -> HsmSettings:
        if self.hsm is None:
            raise FailedPrecondition("this kernel uses TPM custody, so it has no token and no PIN")
        return self.hsm

    @property
    def state(self) -> StateFolder:
        return StateFolder(self.state_dir)

    def require_initialized(self) -> None:
        if self.database is None:
            self.state.require_initialized()
        elif not self.state.public_key.exists():
            raise FailedPrecondition(f"{self.state.public_key} is missing; run `gec init` for a new kernel")


def check_azure(tpm: TpmSettings, tee: TeeSettings | None) -> None:
    if (tpm.attestation_key == "azure") != (tee is not None and tee.kind in AZURE_KINDS):
        raise ValueError(
            'tee.kind = "azure-snp" or "azure-tdx" and tpm.attestation_key = "azure" must be set together'
        )


def credential_files(
    transparency: Services, telemetry: TelemetrySettings, notifications: Destinations
) -> list[tuple[str, Path]]:
    """Returns each file with a credential for an outside service, after the name of its setting."""
    named = [("authorization_file", each.authorization_file) for each in listed(transparency)]
    named.append(("telemetry.authorization_file", telemetry.authorization_file))
    named += (pair for each in notifications.values() for pair in each.secret_files.items())
    return [(setting, path) for setting, path in named if path]


def load_config(path: files.FilePath) -> Config:
    return files.read_toml(path, Config)
