"""The kernel gives an object's decisions as a query of the whole log would."""

import pytest
from msgspec.structs import replace

from appliance.service import history
from attestation.audit.view.decisions import DecisionView
from tests.support.bank import SEND, Bank
from tests.support.faults import patched

pytestmark = pytest.mark.in_memory


def rows_of(rig, so_id, start=0):
    size = rig.log.durable_size
    found = rig.wait(history.entries_with_rows(rig.kernel.backend, so_id, range(start, size), size))
    return [replace(row, keys=(), authority=(), missing=()) for _, row in found if row]


def audited(rig, so_id):
    view = DecisionView()
    rows = [row for index in range(rig.log.durable_size) for row in view.note(rig.log.entry(index))]
    own = sorted((row for row in rows if row.so_id == so_id), key=lambda row: row.log_index)
    return [replace(view.renamed(row), keys=(), authority=()) for row in own]


@pytest.mark.parametrize(
    "void",
    [
        lambda bank: bank.rig.operator.groups.remove("treasury", "treasurer-1"),
        lambda bank: bank.replace_keys("treasurer-1"),
    ],
)
def test_the_rows_are_those_of_the_whole_log_and_omit_a_void_approval(own_rig, void):
    bank = Bank(own_rig)
    session, hem_id = bank.hold()
    bank.approve(1, hem_id)
    void(bank)
    for treasurer in 2, 3:
        bank.approve(treasurer, hem_id)
    bank.load(display={})
    *_, permit = rows = rows_of(own_rig, session.so_id)
    assert rows == audited(own_rig, session.so_id)
    assert (permit.action, permit.amounts) == (SEND, ["EUR 10,000.01"])
    assert permit.approvers == ["treasurer-2", "treasurer-3"]
    assert rows_of(own_rig, session.so_id, permit.log_index) == [permit]


def test_a_passports_call_is_under_the_name_of_its_party(wired_bank):
    wired_bank.send(payment := wired_bank.draft())
    for so_id in payment.so_id, wired_bank.payer.target.so_id:
        *_, row = rows_of(wired_bank.rig, so_id)
        assert (row.agent, row.tool, row.result) == ("agent", "send", "success")


def test_other_objects_add_nothing_to_the_entries_that_are_read(own_rig):
    bank, counts, read = Bank(own_rig), [], history._read
    (session := bank.open()).transition(SEND)

    def counting(log, indexes):
        counts[-1] += len(found := read(log, indexes))
        return found

    with patched(history, "_read", counting):
        for _ in range(2):
            counts.append(0)
            rows_of(own_rig, session.so_id)
            for _ in range(3):
                bank.pay()
    assert counts[0] == counts[1] > 0
