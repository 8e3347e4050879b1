"""Whatever an audit remembers is the same after it has left memory, and after it was saved."""

import sqlite3
from contextlib import closing
from dataclasses import is_dataclass
from datetime import UTC, datetime
from inspect import get_annotations
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import Struct

from attestation.audit import store as stores
from attestation.audit.attestations import Attestations
from attestation.audit.entry_checks import AuditOptions, EntryChecks
from attestation.audit.replay import registry
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.replay import Replay
from attestation.audit.session_blocks import SessionBlocks
from attestation.audit.store import Store, Table
from attestation.audit.view.decisions import DecisionView
from attestation.audit.view.reading import verified_log
from attestation.encoding import canonical
from attestation.rules.policies.policy import Policy
from attestation.verify import load_trust
from tests.support.faults import patched

RELEASED = Path(__file__).parents[2] / "released"
STEPS = st.tuples(
    st.sampled_from(["set", "append", "append to all", "pop", "settle", "reopen"]), st.integers(0, 6)
)


@settings(deadline=None, max_examples=100)
@given(st.lists(STEPS, max_size=40))
def test_a_table_behaves_like_a_dict_also_when_its_values_change_in_place(steps):
    with (
        patched(stores, "CACHED", 2),
        patched(stores, "KEYS_PER_READ", 2),
        closing(sqlite3.connect(":memory:")) as connection,
    ):
        model, store = {}, Store(connection)
        for step, key in steps:
            table = store.mutable_table("lists", int, list[int])
            for each in model, table:
                if step == "set":
                    each[key] = [key]
                elif step == "append" and key in each:
                    each[key].append(key)
                elif step == "pop":
                    each.pop(key, None)
                for value in each.values() if step == "append to all" else ():
                    value.append(key)
            if step == "settle":
                store.settle()
            elif step == "reopen":
                store.flush()
                store = Store(connection)
        table = store.mutable_table("lists", int, list[int])
        assert (bool(table), [*table.items()], len(table)) == (bool(model), [*model.items()], len(model))


def test_a_key_can_be_deleted_only_once():
    table = Store().table("numbers", int, int)
    table[1] = 1
    del table[1]
    with pytest.raises(KeyError):
        del table[1]


def test_a_table_keeps_few_values_in_memory_even_while_all_of_them_change():
    with closing(Store()) as store:
        table = store.mutable_table("lists", int, list[int])
        for key in range(4 * stores.CACHED):
            table[key] = []
            store.settle()
        for value in table.values():
            value.append(1)
            assert len(table._cache) <= stores.CACHED + 1
        assert sum(map(sum, table.values())) == 4 * stores.CACHED


class Checks:
    """The parts of an audit that remember earlier entries."""

    def __init__(self, store, trust):
        self.store = store
        self.attestations, self.replay = Attestations(trust, True, store), Replay(Depth.LOG, store)
        self.blocks = SessionBlocks(store)
        self.view = DecisionView(lambda name, *types: store.table(f"view {name}", *types))

    def follow(self, entry, key, before):
        self.attestations.follow(entry, before)
        self.replay.follow(entry, self.attestations.kernel.certificate)
        self.blocks.follow(entry, key)
        return self.view.note(entry)

    def parts(self):
        found = [self.attestations, self.replay, self.blocks, self.view]
        for part in found:
            inner = filter(_is_part, vars(part).values())
            found += [each for each in inner if all(each is not other for other in found)]
        return found

    def content(self):
        """Returns every attribute of every part, whether or not the store saves it."""
        parts = self.parts()
        return {
            (type(part).__name__, name): _comparable(name, value)
            for part in parts
            for name, value in (
                {each: getattr(part, each) for each in get_annotations(type(part))} | vars(part)
            ).items()
            if not isinstance(value, Store) and all(value is not each for each in parts)
        }


def _is_part(value):
    is_record = is_dataclass(value) or isinstance(value, Struct | Depth | Store | Table | Policy)
    return type(value).__module__.startswith("attestation.") and not is_record


def _comparable(name, value):
    # The audit compares this one as JSON, where a tuple is a list.
    if name == "_call_context":
        return canonical.encode(value)
    return dict(value) if isinstance(value, Table) else value.hash if isinstance(value, Policy) else value


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("*/audit.zip")), ids=lambda path: path.parent.name)
def test_an_audit_that_is_saved_after_every_entry_remembers_the_same(folder, monkeypatch):
    trust, steps, check = load_trust(folder.with_name("trust.toml")), [], EntryChecks.check_entry
    monkeypatch.setattr(EntryChecks, "check_entry", lambda it, *step: [steps.append(step), check(it, *step)])
    with verified_log(folder, AuditOptions(trust, datetime(2100, 1, 1, tzinfo=UTC), True)) as log:
        assert log.result.entries == len(steps)
    # Each policy is parsed once, to keep the test fast.
    parsed = {}
    monkeypatch.setattr(
        registry, "Policy", lambda it: parsed.get(it.hash) or parsed.setdefault(it.hash, Policy(it))
    )
    with closing(sqlite3.connect(":memory:")) as connection:
        whole, saved = Checks(Store(), trust), Checks(Store(connection), trust)
        for step in steps:
            assert saved.follow(*step) == whole.follow(*step)
            saved.store.flush()
            saved = Checks(Store(connection), trust)
        assert saved.content() == whole.content()
        assert whole.replay.decisions == log.result.decisions_replayed
