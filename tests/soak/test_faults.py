"""Runs the harness briefly, and makes each call to the store and to the HSM fail in turn."""

import random
from contextlib import suppress
from itertools import count

import pytest

from attestation.encoding.digests import sha256_hex
from tests.soak import checks, harness, plan, workload
from tests.soak.deployment import Setup
from tests.soak.faulty import Faults
from tests.support.power import can_mount

SOME_FAULTS = ["power_cut", "clock_ahead_by_ten_years"]


def test_faults_under_load_lose_nothing_and_permit_nothing_forbidden(tmp_path, manufactured_tpm, shop):
    tpms = [manufactured_tpm(tmp_path / "tpm")]
    if can_mount():
        _, counts = harness.run(tmp_path, Setup("sqlite", "hsm", "batch"), SOME_FAULTS, tpms, shop)
    else:
        with plan.processes(1) as pool:
            _, counts = pool.submit(plan.run_seed, tpms, SOME_FAULTS, None, None, 0).result()
    assert counts["replies with a record"] > 20
    assert min(counts[each] for each in ("attachments", "tool calls that the upstream ran", "transfers")) > 0
    assert counts["payments that a tool sent"] > 0


@pytest.mark.parametrize(("part", "least"), [("store", 30), ("hsm", 12)])
def test_whichever_call_fails_in_an_objects_life_the_log_stays_sound(
    own_rig, monkeypatch, tmp_path, part, least
):
    rig, faults = own_rig, Faults()
    rig.restart(signing="batch")
    rig.load(workload.POLICY, **workload.BUNDLE)
    faults.install(monkeypatch.setattr)
    load = workload.Workload(workload.Parties(rig.folder, rig.grpc))
    try:
        for number in count(1):
            fired, faults.part, faults.after = faults.fired, part, number
            with suppress(*workload.IN_DOUBT):
                for _ in load.booking(random.Random(1)):  # noqa: S311
                    if faults.after < -1:
                        break
            faults.part = None
            if faults.fired == fired:
                break
        assert number > least
        checks.check_revoked(load)
        checks.check_attachments(load)
        checks.audit(load.main, tmp_path / "audit")
    finally:
        load.main.hang_up()


def moved(index, jti, action="a", **more):
    request = {"caller": "c", "jti": jti, "method": "Transition"}
    fields = {"event_type": "STATE_TRANSITIONED", "cedar_action": action, "mandate_id": "m"}
    return {"log_index": index, "request": request, **fields, **more}


def test_the_checks_notice_a_second_effect_and_a_forbidden_permit():
    for check in checks.check_once, checks.check_nothing_forbidden:
        check([moved(0, "x"), moved(1, "y")])
    for check, entries in (
        (checks.check_once, [moved(0, "x"), moved(1, "x")]),
        (checks.check_once, [moved(0, "x", event_type="A"), moved(2, "x", event_type="A")]),
        (checks.check_nothing_forbidden, [moved(0, "x", workload.SUSPEND)]),
        (
            checks.check_nothing_forbidden,
            [{"event_type": "MANDATE_REVOKED", "revoked_jti": "m"}, moved(1, "x")],
        ),
    ):
        with pytest.raises(AssertionError):
            check(entries)


def test_the_checks_notice_a_grant_while_the_clock_is_wrong():
    first, last = ({"event_type": "MANDATE_REVOKED", "revoked_jti": each} for each in "ab")
    checks.check_no_grants_between([moved(0, "x"), first, last, moved(3, "y")], [("a", "b")])
    with pytest.raises(AssertionError, match="STATE_TRANSITIONED"):
        checks.check_no_grants_between([first, moved(1, "x"), last], [("a", "b")])


def test_the_checks_notice_a_transfer_that_only_one_log_has():
    done = [{"event_type": "GEC_TRANSITIONED", "deed": {"transition_id": "t"}}]
    checks.check_logged_transfers(done, done)
    for logs in (done, []), (done * 2, done * 2):
        with pytest.raises(AssertionError):
            checks.check_logged_transfers(*logs)


@pytest.mark.parametrize(
    ("least", "most", "runs", "words"), [(1, 1, 2, "twice"), (0, 0, 1, "forbidden"), (1, 1, 0, "did not run")]
)
def test_the_checks_notice_an_upstream_that_contradicts_a_reply(least, most, runs, words):
    call = workload.ToolCall({"id": "x"}, least, most)
    checks.check_executions([call], [call.arguments] * least)
    with pytest.raises(AssertionError, match=words):
        checks.check_executions([call], [call.arguments] * runs)


def test_the_checks_notice_an_upstream_that_contradicts_the_log():
    def logged(verdict, outcome):
        receipts = {
            "INTENT_RECORDED": ("i", None, {"arguments_sha256": sha256_hex(b'{"id":"x"}')}),
            "CALL_DECIDED": ("d", "i", {"verdict": verdict}),
            **({"ACTION_RECORDED": ("a", "d", {"outcome": outcome})} if outcome else {}),
        }
        return [
            {"event_type": f"APS_{kind}", "receipt": {"receipt_id": name, "prev": prev, "result": result}}
            for kind, (name, prev, result) in receipts.items()
        ]

    ran = [{"id": "x"}]
    assert checks.check_logged_executions(logged("allow", "success"), ran) == {"success": 1}
    for entries, executions in (
        (logged("deny", None), ran),
        (logged("allow", "not_executed"), ran),
        (logged("allow", "unknown"), ran * 2),
        (logged("allow", "success"), []),
    ):
        with pytest.raises(AssertionError):
            checks.check_logged_executions(entries, executions)
