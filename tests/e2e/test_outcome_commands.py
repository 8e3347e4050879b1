"""`gec escalation` for a payment that a tool sends: its held call, and the question about its outcome."""

from attestation.encoding import keys
from tests.support.commands import gec


def test_a_human_reads_the_held_call_and_answers_what_has_happened(wired_bank):
    bank, rig = wired_bank, wired_bank.rig
    (rig.folder.keys / "treasurer-1.pem").write_text(keys.private_pem(bank.keys["treasurer-1"]))

    def run(party, command, hem_id):
        options = "--trust", rig.folder.trust, "--key", rig.folder.keys / f"{party}.pem", "--allow-simulated"
        done = gec("escalation", command, rig.grpc, hem_id, *options)
        assert done.returncode == 0, done.stderr
        return " ".join(done.stdout.split())

    large, held = bank.held(memo="Invoice 17")
    shown = run("treasurer-1", "show", held.hem_id)
    for words in (
        f"Payment {large.zone_a['reference']}",
        "payment:send, from DRAFT to SENT",
        "by the tool",
        "EUR 10,000.01",
        '"memo": "Invoice 17"',
    ):
        assert words in shown

    (arrived, question), (lost, other) = bank.uncertain(12_345), bank.uncertain()
    shown = run("principal", "show", question.hem_id)
    for words in (
        arrived.zone_a["reference"],
        "EUR 123.45",
        "gec aps call",
        "Approve if it did",
        "Reject if it did not",
    ):
        assert words in shown
    said = run("principal", "approve", question.hem_id)
    assert "You are confirming that this has happened" in said
    assert "The object has changed state" in said
    assert "The object stays DRAFT" in run("principal", "reject", other.hem_id)
    assert (bank.state(arrived), bank.state(lost), bank.read(lost).hem_pending) == ("SENT", "DRAFT", False)
