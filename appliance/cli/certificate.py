"""The `gec certificate` commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import REFUSED, Report
from appliance.cli.remote import calls_kernel
from attestation.errors import Malformed

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="certificate", help="Give the kernel a certificate that browsers trust.")


@app.command()
@calls_kernel
def request(
    client: "Client",
    report: Report,
    out: options.NewFile,
    new_key: Annotated[
        bool, Option("--new-key", help="Create another key, to replace the one in use.")
    ] = False,
    rsa: Annotated[
        bool, Option("--rsa", help="Create another key, of type RSA-3072 instead of ECDSA P-256.")
    ] = False,
) -> None:
    """
    Write a signing request for the host in the kernel's public_url (operators only).

    The kernel creates and seals a key at the first request, and uses it again for renewals. It serves the
    installed certificate until you install another.
    """
    from appliance.host import disk

    with disk.new_file(out) as file:
        found = client.web_certificate.request(new_key=new_key, rsa=rsa)
        file.write(found.pem.encode())
    report.done(
        "Have your certificate authority sign the request, then run `gec certificate install`.",
        request=out,
        name=found.name,
        key_sha256=found.key_sha256,
    )


@app.command()
@calls_kernel
def install(
    client: "Client",
    report: Report,
    chain: Annotated[
        list[Path],
        Argument(help="The certificate and those of its authorities, in any order, as PEM, DER or PKCS#7."),
    ],
) -> None:
    """Check a certificate and serve it to browsers, without a restart (operators only)."""
    from attestation.encoding import der

    # Only certificates are sent, even if a file also contains a private key.
    certificates = b"".join(each for path in chain for each in der.read_all(path))
    try:
        found = client.web_certificate.install(certificates)
    except Malformed as error:
        raise report.failed(str(error), REFUSED) from error
    report.done(
        f"The certificate is installed. Browsers accept it if they trust {found.authority}.",
        name=found.name,
        key_sha256=found.key_sha256,
        not_after=found.not_after,
        authority=found.authority,
    )


@app.command()
@calls_kernel
def remove(client: "Client", report: Report) -> None:
    """Stop serving the certificate and destroy its keys (operators only)."""
    client.web_certificate.remove()
    report.done("The keys are destroyed, and browsers get the kernel's self-signed certificate.")
