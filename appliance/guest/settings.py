"""An image's configuration. The image itself fixes its state folder, its TPM device and its ports."""

import ipaddress
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from appliance.custody.export.settings import BackupSettings
from appliance.custody.settings import AnchorSettings, HsmSettings, TeeSettings, TpmSettings
from appliance.disclosure.settings import DisclosureSettings
from appliance.gateway.settings import GatewaySettings, VariableName
from appliance.kernel.core.decision import MandateSettings
from appliance.notifications.settings import Destinations
from appliance.peer.settings import PeerSettings, read_peers
from appliance.runtime.config import Host, ListenSettings, check_azure, credential_files
from appliance.service.sign_in.settings import SignInSettings
from appliance.telemetry.settings import TelemetrySettings
from appliance.transparency.settings import Services, Witnesses, listed
from appliance.wire.address import Address
from attestation.encoding import files
from attestation.encoding.canonical import matching
from attestation.encoding.digests import HexDigest
from attestation.errors import Malformed
from attestation.records.identity.certificate import KeyCustody
from attestation.records.log.statement import Signing

GRPC_PORT, HTTPS_PORT = 7443, 8443
NTS_PORT = 4460
_SERVER = r"[A-Za-z0-9_.-]+(:[0-9]{1,5})?"
_NAME = r"([A-Za-z0-9_.-]|%[0-9A-Fa-f]{2})+"
DATABASE_URL = rf"postgres(ql)?://{_NAME}@{_SERVER}(,{_SERVER})*/{_NAME}"
SOFTHSM_IN_CLUSTER = (
    "a cluster cannot use SoftHSM on the state disk, because no shadow could reach that token"
)

VariableValue = Annotated[str, matching(r"^[ -~]*\Z", "printable ASCII")]
AbsolutePath = Annotated[str, matching(r"^/[ -~]*\Z", "an absolute path in the image")]
SecretName = Annotated[
    str, matching(r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}\Z", "a file's name, without a folder")
]


def nts_address(server: str) -> Address:
    with suppress(Malformed):
        address = Address.parse(server if ":" in server else f"{server}:{NTS_PORT}")
        if address.port and ":" not in address.host:
            return address
    raise ValueError(
        f"{server!r} in nts_servers must be a host name or an IPv4 address, with an optional :PORT"
    )


class NetworkSettings(Struct, frozen=True, forbid_unknown_fields=True):
    # A static address with its prefix length. If it is not set, the image uses DHCP.
    address: str | None = None
    gateway: str | None = None
    name_servers: tuple[str, ...] = ()
    # Servers for unauthenticated NTP.
    time_servers: tuple[Host, ...] = ()
    # Servers for Network Time Security, each as HOST or HOST:PORT.
    nts_servers: tuple[str, ...] = ()
    # The authorities for those servers, in place of the public ones.
    nts_ca_file: Path | None = None

    def __post_init__(self) -> None:
        if self.time_servers and self.nts_servers:
            raise ValueError("time_servers is not authenticated, so it cannot be combined with nts_servers")
        if self.nts_ca_file and not self.nts_servers:
            raise ValueError("nts_ca_file must go with nts_servers")
        for server in self.nts_servers:
            nts_address(server)
        if self.address is None:
            if self.gateway is not None or self.name_servers:
                raise ValueError(
                    "gateway and name_servers must go with address; if address is not set, "
                    "they come from DHCP"
                )
            return
        own = ipaddress.IPv4Interface(self.address)
        if "/" not in self.address:
            raise ValueError(f"address needs its prefix length, such as {own.ip}/24")
        if self.gateway is not None and ipaddress.IPv4Address(self.gateway) not in own.network:
            raise ValueError(f"the gateway is not in {own.network}")
        for server in self.name_servers:
            ipaddress.IPv4Address(server)


class DaemonSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """A vendor's program that the PKCS#11 module communicates with."""

    command: Annotated[tuple[VariableValue, ...], Meta(min_length=1)]
    # The daemon's working directory.
    folder: AbsolutePath = "/"
    # The daemon is ready once this loopback TCP port accepts connections, or once this file exists.
    wait_for: Annotated[int, Meta(ge=1, le=0xFFFF)] | AbsolutePath | None = None

    def __post_init__(self) -> None:
        if not self.command[0].startswith("/"):
            raise ValueError("command must start with the absolute path that the program has in the image")


class ImageDatabase(Struct, frozen=True, forbid_unknown_fields=True):
    """A PostgreSQL server. The image always verifies its certificate, so the URL takes no options."""

    # The pattern is checked in `__post_init__`, so that no error quotes a URL that may contain a password.
    url: str
    # The name of the secret file that holds the password.
    password_file: SecretName
    # The authorities for the server's certificate, in place of the public ones.
    ca_file: Path | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(DATABASE_URL, self.url):
            raise ValueError(
                "url must be postgresql://USER@HOST[:PORT]/DATABASE, with no options; the host can read the "
                "configuration disk, so the password goes in password_file"
            )


class ImageConfig(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    operator_key: Path
    approval_key: Path
    public_host: Host
    disclosure: DisclosureSettings
    public_url: str | None = None
    # The default is `hsm` if there is an `hsm` table or a SoftHSM token on the state disk, and otherwise
    # `tpm`.
    key_custody: KeyCustody | None = None
    # If custody is `hsm` and this table is absent, the image uses SoftHSM on the state disk.
    hsm: HsmSettings | None = None
    # The default is the embedded service on the state disk.
    transparency: Services | None = None
    witnesses: Witnesses = ()
    # The default is SQLite on the state disk.
    database: ImageDatabase | None = None
    # Whether this machine is a primary that a shadow may take over from, or such a shadow.
    cluster: bool = False
    # The kernel ids of shadows that get no more Zone B keys.
    retired_shadows: tuple[HexDigest, ...] = ()
    signing: Signing = "entry"
    anchor: AnchorSettings = AnchorSettings()
    peer: PeerSettings = PeerSettings()
    telemetry: TelemetrySettings = TelemetrySettings()
    gateway: GatewaySettings = field(default_factory=GatewaySettings)
    notifications: Destinations = {}
    sign_in: SignInSettings | None = None
    backup: BackupSettings | None = None
    tpm: TpmSettings = TpmSettings()
    tee: TeeSettings | None = None
    mandates: MandateSettings = MandateSettings()
    network: NetworkSettings = NetworkSettings()
    retire_below: Annotated[int, Meta(ge=0)] = 0
    # The files, environment variables and daemons that a vendor's PKCS#11 module needs.
    files: tuple[Path, ...] = ()
    environment: dict[VariableName, VariableValue] = {}
    daemons: Annotated[tuple[DaemonSettings, ...], Meta(max_length=8)] = ()
    # The operator supplies these files with `gec enroll --secret`, and the TPM seals them.
    secret_files: Annotated[tuple[SecretName, ...], Meta(max_length=16)] = ()

    def __post_init__(self) -> None:
        check_azure(self.tpm, self.tee)
        self.listen()
        if self.hsm and self.key_custody == "tpm":
            raise ValueError('key_custody = "tpm" uses no token; leave out [hsm]')
        if self.hsm and (self.hsm.pin_file or self.hsm.sealed_pin):
            raise ValueError("the image gets the PIN from `gec enroll`; leave out pin_file and sealed_pin")
        self._check_secret_files()
        if self.cluster:
            self._check_cluster()
        if self.tpm.boot_log or self.tpm.swtpm_state or self.tpm.tcti != TpmSettings().tcti:
            raise ValueError("the image uses its own TPM; leave out tcti, boot_log and swtpm_state")
        if self.tpm.registers != TpmSettings().registers:
            raise ValueError("the image uses PCRs 14 and 15; leave out code_pcr and runtime_pcr")
        if self.tee and self.tee.reports != TeeSettings("snp").reports:
            raise ValueError("the image uses its own configfs; leave out reports")
        if any(each.user is not None for each in self.gateway.programs.values()):
            raise ValueError("the image gives each upstream program a user of its own; leave out user")

    def _check_cluster(self) -> None:
        if not (self.database and self.witnesses):
            raise ValueError("a cluster needs a [database] and at least one [[witnesses]] table")
        if self.transparency is None:
            raise ValueError("a cluster needs a [transparency] service that does not fail with the primary")
        if self.key_custody == "hsm" and self.hsm is None:
            raise ValueError(SOFTHSM_IN_CLUSTER)

    def _check_secret_files(self) -> None:
        if self.database and self.database.password_file not in self.secret_files:
            raise ValueError("database.password_file must name one of secret_files")
        for setting, path in credential_files(self.transparency or (), self.telemetry, self.notifications):
            if path.name not in self.secret_files:
                raise ValueError(
                    f"the host can read the configuration disk, so {setting} must name one of secret_files"
                )

    def listen(self) -> ListenSettings:
        return ListenSettings(
            f"0.0.0.0:{GRPC_PORT}", f"0.0.0.0:{HTTPS_PORT}", self.public_host, self.public_url
        )

    def measured_files(self) -> list[Path]:
        paths: list[Path | None] = [self.operator_key, self.approval_key, *self.files]
        for service in listed(self.transparency or ()):
            paths += [service.key, service.ca_file, service.certificate_chain]
        paths += [
            *(each.ca_file for each in self.witnesses),
            *self.gateway.ca_files,
            self.telemetry.ca_file,
            *(each.ca_file for each in self.notifications.values()),
            self.sign_in.ca_file if self.sign_in else None,
            *self.disclosure.provider_roots,
            self.network.nts_ca_file,
            self.backup.recovery_key if self.backup else None,
            self.database.ca_file if self.database else None,
            self.peer.allow_list,
            *(each.trust for each in read_peers(self.peer)),
        ]
        if self.hsm and self.hsm.profile and self.hsm.profile.suffix.lower() == ".toml":
            paths.append(self.hsm.profile)
        return [path for path in paths if path]

    def endorsements(self) -> list[Path]:
        """Returns the files that are not measured, because their vendors sign them and they change often."""
        of_tee = [*self.tee.certificates, self.tee.collateral] if self.tee else []
        return [path for path in (self.tpm.ek_certificate, *self.tpm.ek_intermediates, *of_tee) if path]


def load_image_config(path: Path) -> ImageConfig:
    return files.read_toml(path, ImageConfig)
