"""The `[sign_in]` table, which has the only addresses of the OpenID provider that the kernel calls."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Struct

from appliance.host.remote import check_url
from attestation.encoding.canonical import matching
from attestation.encoding.ids import Name

Scope = Annotated[str, matching(r"^[!#-\[\]-~]{1,256}\Z", "an OAuth scope, without spaces")]


class SignInSettings(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    # The first four have the names and the values of the provider's discovery document.
    issuer: Name
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    scopes: tuple[Scope, ...] = ("openid", "profile")
    auth_method: Literal["client_secret_basic", "client_secret_post"] = "client_secret_basic"
    ca_file: Path | None = None

    def __post_init__(self) -> None:
        for name in "authorization_endpoint", "token_endpoint", "jwks_uri":
            try:
                check_url(getattr(self, name))
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        if "openid" not in self.scopes:
            raise ValueError('scopes must include "openid"')
