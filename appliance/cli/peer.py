"""gec peer."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import REFUSED, Report, reporting, verified
from appliance.cli.remote import calls_kernel, read_token
from appliance.cli.session import Mandate, SessionId
from attestation.errors import Malformed

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="peer", help="Transact with another kernel's agent, and reconcile two logs.")

PtxnId = Annotated[str, Argument(help="The transaction's ptxn_id.")]
Reference = Annotated[
    str | None, Option(metavar="ID", help="The domain_transaction_ref, such as a booking's id.")
]
LISTS = ("matching", "one_sided", "disputed", "undecided")


@app.command()
@calls_kernel
def start(
    client: "Client",
    report: Report,
    session_id: SessionId,
    peer: Annotated[str, Argument(help="The other kernel's identity: urn:soos:kia: and its kernel_id.")],
    mandate: Mandate,
    transaction_class: Annotated[
        str, Option("--class", help="API_CALL, WEBHOOK, BOOKING_REQUEST, SETTLEMENT or DATA_EXCHANGE.")
    ],
    ref: Reference = None,
) -> None:
    """As an agent, have the two kernels attest each other and agree on a ptxn_id."""
    session = client.resume_session(read_token(mandate), session_id)
    report.done(
        "The transaction is open.",
        **asdict(session.start_transaction(peer, transaction_class, domain_transaction_ref=ref)),
    )


@app.command()
@calls_kernel
def show(client: "Client", report: Report, ptxn_id: PtxnId) -> None:
    """Print a transaction's state and its PTR."""
    report.done("The transaction:", **asdict(client.transactions.get(ptxn_id)))


@app.command()
@calls_kernel
def finish(
    client: "Client",
    report: Report,
    ptxn_id: PtxnId,
    outcome: Annotated[str, Argument(help="COMPLETE or FAILED.")],
    ref: Reference = None,
) -> None:
    """As either agent, declare how a transaction has ended."""
    found = client.transactions.finish(ptxn_id, outcome, domain_transaction_ref=ref)
    report.done(f"The transaction is {found.state}.", **asdict(found))


@app.command()
def reconcile(
    first: Annotated[Path, Argument(help="One kernel's audit package.")],
    second: Annotated[Path, Argument(help="The other's.")],
    trust: Annotated[
        list[Path], Option(metavar="FILE", envvar="GEC_TRUST", help="One for both, or one for each.")
    ],
    allow_simulated: options.AllowSimulated = False,
    at: options.At = None,
    as_json: options.Json = False,
) -> None:
    """Verify two audit packages and compare the transactions between them. Exits with 1 if they differ."""
    with reporting(as_json) as report:
        from attestation import verify

        if len(trust) > 2:
            raise Malformed("give --trust once for both packages, or once for each")
        anchors = verify.load_trust(trust[0]), verify.load_trust(trust[-1])
        found = verify.reconcile(
            first, second, *anchors, at=options.time_of(at), allow_simulated=allow_simulated
        )
        if as_json:
            facts = asdict(found)
        else:
            facts = {name: len(getattr(found, name)) for name in LISTS}
            for name in LISTS:
                facts |= {
                    each.ptxn_id: f"{name}: {each.first or 'absent'} / {each.second or 'absent'}"
                    for each in getattr(found, name)
                }
        if differing := len(found.one_sided) + len(found.disputed):
            raise report.failed(
                f"both packages verify, and differ on {differing} of their transactions", REFUSED, **facts
            )
        report.done(f"{verified('Each package', found.simulated)} They do not differ.", **facts)
