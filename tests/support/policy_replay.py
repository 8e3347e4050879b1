"""Replays a candidate bundle on the log of a test's kernel."""

from types import SimpleNamespace

from msgspec.structs import replace

from appliance.dev.layout import PUBLISHERS
from attestation.audit.policy_replay.comparison import Change, Comparison, Unjudged
from attestation.audit.policy_replay.requests import RequestReader
from attestation.encoding import canonical
from attestation.records.governance.bundle import Bundle, CapProfile


def entries_of(rig):
    return [rig.log.entry(index) for index in range(rig.log.durable_size)]


def candidate(profile, *edits, more="", **keys):
    """Returns a bundle's successor. An edit is an old and a new text. `more` goes to any payments' set."""
    sets = dict(profile.policy_sets)
    for old, new in edits:
        assert any(old in text for text in sets.values())
        sets = {name: text.replace(old, new) for name, text in sets.items()}
    sets[max(sets, key=lambda name: "payment" in name)] += more
    fields = canonical.to_object(profile) | {"serial": profile.serial + 1, "policy_sets": sets} | keys
    return canonical.convert(fields, CapProfile, "the candidate").with_time_zone_rules()


def replayed(rig, *edits, **keys):
    """Replays the bundle in force, with the changes that `candidate` takes."""
    profile = candidate(rig.log.state.require_policy().profile, *edits, **keys)
    reader, comparison, entries = RequestReader(), Comparison(profile), entries_of(rig)
    found = [comparison.add(request) for entry in entries for request in reader.note(entry)]
    changes = [each for each in found if isinstance(each, Change)]
    return SimpleNamespace(
        profile=profile,
        changes=changes,
        kinds=[(each.kind, *each.causes) for each in changes],
        reasons=[each.reason for each in found if isinstance(each, Unjudged)],
        summary=comparison.summary(rig.log.id, len(entries), rig.log.chain.tree.root(len(entries)).hex()),
    )


def load_signed(rig, profile, summary):
    profile = replace(profile, replay=summary)
    signatures = tuple(profile.sign(rig.key(name)) for name in PUBLISHERS[:2])
    rig.operator.load_policy(canonical.encode(Bundle(profile, signatures)).decode())
