"""
The index by which objects are searched. It is part of the state, so the snapshot stores and protects it.

Each object has a number, in order of arrival, and is a member of several sets: one for each of its words and
each human who lists it, and those of its type and its state. A search intersects sets as bits of an integer,
and so counts its matches without reading them. A set is stored in blocks, so that no row grows with the log.
"""

from collections.abc import Iterable, Iterator

from appliance.kernel.core.entities import ObjectSet, SovereignObject
from appliance.kernel.core.state import State
from appliance.kernel.lookup import words

# The number of objects in a block. A block with few members lists them, and any other is a bitmap.
BLOCK, MAX_LISTED = 1 << 14, 64
EVERY_OBJECT: ObjectSet = "all", ""
FROZEN: ObjectSet = "frozen", ""


def update(state: State, before: SovereignObject | None, after: SovereignObject) -> None:
    """Follows a change to an object. A transition that keeps the fields changes two rows."""
    if before and _summary(before) == _summary(after) and before.zone_a is after.zone_a:
        return
    if before is None:
        number = state.object_numbers[after.so_id] = state.object_count.get(None, 0)
        state.numbered_objects[number], state.object_count[None] = after.so_id, number + 1
    with_words = before is None or before.zone_a != after.zone_a
    old, new = _sets_of(before, with_words), _sets_of(after, with_words)
    for name in sorted(old ^ new):
        _store(state, name, state.object_numbers[after.so_id], name in new)


def in_state(so_type_id: str, name: str) -> ObjectSet:
    # A type's id has no space.
    return "state", f"{so_type_id} {name}"


def everything(state: State) -> int:
    return (1 << state.object_count.get(None, 0)) - 1


def among(state: State, members: int, name: ObjectSet) -> int:
    """Returns those of the members that are in a set. It reads only the blocks that have any of them."""
    found = 0
    for block in range(-(-members.bit_length() // BLOCK)):
        if wanted := (members >> block * BLOCK) & ((1 << BLOCK) - 1):
            found |= (wanted & _bits(state.object_sets.get((name, block), ()))) << block * BLOCK
    return found


def newest_first(members: int) -> Iterator[int]:
    while members:
        yield (number := members.bit_length() - 1)
        members ^= 1 << number


def _summary(target: SovereignObject) -> object:
    """Returns what decides an object's sets, apart from its fields. Only a transfer changes its humans."""
    return target.current_state, bool(target.pending_escalations), target.outgoing_transfer, target.arrived_by


def _sets_of(target: SovereignObject | None, with_words: bool) -> set[ObjectSet]:
    if target is None:
        return set()
    found: set[ObjectSet] = {("type", target.so_type_id), in_state(target.so_type_id, target.current_state)}
    if target.pending_escalations:
        found.add(FROZEN)
    # Every search starts from one of these, so none finds an object that is leaving or has left.
    if not target.outgoing_transfer:
        found.add(EVERY_OBJECT)
        found.update(("human", name) for name in target.designation_chain)
    if with_words:
        found.update(("word", word) for word in words.of_fields(target.zone_a))
    return found


def _store(state: State, name: ObjectSet, number: int, is_member: bool) -> None:
    block, offset = divmod(number, BLOCK)
    stored = state.object_sets.get((name, block), ())
    if isinstance(stored, bytes):
        changed = bytearray(stored)
        byte, bit = offset // 8, 1 << offset % 8
        changed[byte] = changed[byte] | bit if is_member else changed[byte] & ~bit
        state.object_sets[name, block] = bytes(changed)
    elif listed := (*stored, offset) if is_member else tuple(each for each in stored if each != offset):
        is_short = len(listed) <= MAX_LISTED
        state.object_sets[name, block] = listed if is_short else _bits(listed).to_bytes(BLOCK // 8, "little")
    else:
        state.object_sets.pop((name, block), None)


def _bits(stored: Iterable[int] | bytes) -> int:
    return int.from_bytes(stored, "little") if isinstance(stored, bytes) else sum(1 << n for n in stored)
