"""Tests which destination is told of what in the log, and that nothing is lost or repeated."""

from contextlib import ExitStack
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.client import Role, mandate_id
from appliance.service.notifications import following
from attestation.errors import Forbidden, NotFound
from tests.support.bank import Bank
from tests.support.escalations import ASK
from tests.support.faults import fail, patched
from tests.support.notifications import quickly, receiving  # noqa: F401
from tests.support.outcomes import held
from tests.support.rig import CHECK, reasoning
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.in_memory, pytest.mark.usefixtures("quickly")]

OF_THE_LOG = ("request", "deadline", "incident", "pause")


@pytest.fixture
def listen(own_rig, tmp_path):
    """Returns a function that restarts the kernel with a webhook for each table of settings."""

    def start(*tables):
        receivers = [stack.enter_context(receiving(tmp_path)) for _ in tables or [{}]]
        settings = (
            receiver.settings(**{"kinds": OF_THE_LOG} | table)
            for receiver, table in zip(receivers, tables or [{}], strict=True)
        )
        own_rig.configured = {f"hook-{number}": each for number, each in enumerate(settings)}
        own_rig.restart(notifications=own_rig.configured)
        return receivers

    with ExitStack() as stack:
        yield start


def ask(rig, target=None):
    return held(rig.engage(target)[2], CHECK, reasoning(explanation="The agent's words"), **ASK)


def settle(rig):
    """Waits until every destination has dealt with the whole log, and with the present time."""
    for _ in range(2):
        rig.booking()
        wait_for(lambda: {each.position for each in destinations(rig)} == {rig.log.head.size}, 30)


def destinations(rig):
    return rig.kernel.backend.destinations.values()


def told(receiver, kind=None):
    return [each.get("hem_id") for each in receiver.accepted(kind)]


def test_a_new_destination_gets_no_history_and_a_restart_repeats_nothing(own_rig, listen):
    ask(own_rig)
    [receiver] = listen()
    hem_id = ask(own_rig)
    assert receiver.wait()["url"] == f"{own_rig.https}/console/#waiting/{hem_id}"
    settle(own_rig)
    own_rig.restart(notifications=own_rig.configured)
    settle(own_rig)
    assert told(receiver) == [hem_id]


def test_only_those_who_may_decide_are_told_and_no_message_has_personal_data(own_rig, listen):
    bank = Bank(own_rig)
    bank.hire("clerk", "clerks")
    limits = {"groups": ("treasury",)}, {"parties": ("treasurer-2",)}, {"groups": ("clerks",)}
    everyone, treasury, treasurer, clerks, pauses = listen({}, *limits, {"kinds": ("pause",)})
    payment, booking = bank.hold()[1], ask(own_rig)
    own_rig.principal.pauses.pause("agent", "The principal's words")
    settle(own_rig)
    assert told(everyone, "request.waiting") == [payment, booking]
    assert [told(each, "request.waiting") for each in (treasury, treasurer, clerks)] == [[payment]] * 2 + [[]]
    [pause] = pauses.accepted()
    assert (pause["cause"], pause["url"].partition("#")[2]) == ("PRINCIPAL", "agents/agent")
    sent = b"".join(each.body for each in everyone.requests)
    assert [each for each in (b"PAY-", b"supplier", b"10,000", b"words", b"treasurer") if each in sent] == []


def test_a_group_is_told_of_what_a_member_may_decide_until_that_member_has_approved(
    own_rig, listen, skip_ahead
):
    bank = Bank(own_rig)
    bank.hire("treasurer-4", "treasury", "paris")
    own_rig.operator.groups.add("owners", "principal")
    paris, owners = listen({"groups": ("paris",)}, {"groups": ("owners",)})
    payment, booking = bank.hold()[1], ask(own_rig)
    settle(own_rig)
    assert (told(paris), told(owners)) == ([payment], [payment, booking])
    bank.approve(4, payment)
    left = own_rig.log.state.escalations[payment].timeout_at - own_rig.now()
    skip_ahead(seconds=left.total_seconds() - 60)
    settle(own_rig)
    assert (told(paris, "request.deadline"), payment in told(owners, "request.deadline")) == ([], True)


def test_a_group_from_the_sign_in_provider_is_told_while_nobody_is_signed_in(own_rig, provider, listen):
    provider.enable(own_rig, groups={"Paris-Payments": ["treasury", "paris"], "Risk": ["risk"]})
    bank = Bank(own_rig, treasurers=0)
    receivers = listen(*({"groups": (name,)} for name in ("treasury", "paris", "risk")))
    payment = bank.hold()[1]
    settle(own_rig)
    assert [told(each) for each in receivers] == [[payment], [payment], []]


def test_a_reminder_comes_once_and_then_the_next_designee_is_told(own_rig, listen, skip_ahead):
    own_rig.operator.register_party(
        "deputy", Ed25519PrivateKey.generate().public_key(), [Role.HUMAN_PRINCIPAL]
    )
    principal, deputy = listen({"parties": ("principal",)}, {"parties": ("deputy",)})
    hem_id = ask(own_rig, own_rig.booking(designees=["deputy"]))
    skip_ahead(hours=3, minutes=29)
    settle(own_rig)
    assert [each["type"] for each in principal.accepted()] == ["request.waiting"]
    skip_ahead(minutes=2)
    assert principal.wait("request.deadline")["hem_id"] == hem_id
    settle(own_rig)
    own_rig.restart(notifications=own_rig.configured)
    settle(own_rig)
    assert deputy.accepted() == []
    skip_ahead(minutes=30)
    own_rig.run_timers()
    settle(own_rig)
    assert [(each["hem_id"], each["chain_index"]) for each in deputy.accepted()] == [(hem_id, 1)]
    assert len(principal.accepted()) == 2
    assert b"deputy" not in deputy.requests[0].body


def test_a_short_time_budget_is_half_over_before_its_reminder_and_a_deferral_gets_another(
    own_rig, listen, skip_ahead
):
    [receiver] = listen({"kinds": ("deadline",)})
    variant = own_rig.variant(escalation={"time_budget": "PT10M", "on_exhaustion": "SUSPEND"})
    hem_id = ask(own_rig, own_rig.booking(variant))
    settle(own_rig)
    assert receiver.accepted() == []
    skip_ahead(minutes=6)
    receiver.wait()
    own_rig.principal.escalations.defer(hem_id, timedelta(minutes=10))
    skip_ahead(minutes=10)
    receiver.wait(number=2)
    assert len(set(receiver.ids("request.deadline"))) == 2


def test_a_refused_message_keeps_its_id_over_a_restart_unless_its_request_has_ended(own_rig, listen):
    [receiver] = listen()
    receiver.status = 404
    ended, waiting = ask(own_rig), ask(own_rig)
    wait_for(lambda: len(set(receiver.ids("request.waiting"))) == 2)
    assert [each.problem for each in destinations(own_rig)] == [
        "the destination hook-0 is failing: it answered 404"
    ]
    own_rig.restart()
    own_rig.principal.escalations.reject(ended)
    own_rig.principal.escalations.reject(ask(own_rig))
    meanwhile, receiver.status = ask(own_rig), 204
    own_rig.restart(notifications=own_rig.configured)
    settle(own_rig)
    assert told(receiver) == [waiting, meanwhile]
    assert len(set(receiver.ids("request.waiting"))) == 3
    assert [each.problem for each in destinations(own_rig)] == [None]


def test_a_revocation_with_many_incidents_makes_few_messages_that_count_them_all(own_rig, listen):
    [receiver] = listen({"burst": 3, "interval_seconds": 0.5})
    _, mandate, _ = own_rig.engage()
    sessions = [own_rig.agent.open_session(mandate) for _ in range(2 * following.SLICE - 2)]
    own_rig.principal.revoke_mandate(mandate_id(mandate), "Stop")
    settle(own_rig)
    found = receiver.accepted("incident.raised")
    assert sum(each["count"] for each in found) == len(own_rig.log.state.pending) == len(sessions) + 1
    assert len(found) <= 3


def test_a_destination_that_hangs_holds_up_no_other_and_no_revocation_or_shutdown(own_rig, listen):
    hung, working = listen({}, {})
    hung.behave = lambda _: hung.closing.wait()
    ask(own_rig)
    wait_for(lambda: hung.requests)
    own_rig.principal.revoke_mandate(mandate_id(own_rig.engage()[1]), "Stop")
    assert working.wait("incident.raised")["cause"] == "MANDATE_REVOKED"
    before = list(destinations(own_rig))
    own_rig.restart()
    # The first attempt has not even timed out yet.
    assert (len(hung.requests), before[0].problem) == (1, None)


def test_nothing_is_lost_while_the_position_cannot_be_stored_or_after_it_is_damaged(own_rig, listen):
    [receiver] = listen()
    with patched(vault := own_rig.kernel.backend.vault, "replace", fail):
        hem_id = ask(own_rig)
        wait_for(lambda: all("injected fault" in str(each.problem) for each in destinations(own_rig)))
        own_rig.restart()
    vault.replace("notifications-log-hook-0", "notifications", b"another context", b'{"position":999999}')
    own_rig.restart(notifications=own_rig.configured)
    assert receiver.wait()["hem_id"] == hem_id


def test_an_operator_sends_a_test_message(own_rig, listen):
    working, broken = listen({}, {})
    broken.status = 500
    assert own_rig.operator.send_test_notification() == {"hook-0": None, "hook-1": "it answered 500"}
    assert own_rig.operator.send_test_notification("hook-0") == {"hook-0": None}
    with pytest.raises(NotFound):
        own_rig.operator.send_test_notification("unknown")
    with pytest.raises(Forbidden):
        own_rig.principal.send_test_notification()
    assert len(set(working.ids("notification.test"))) == len(working.requests) == 2
