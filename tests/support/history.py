"""Provides a valid log, and audits it with one entry changed as the real key's holder could change it."""

import dataclasses

import pytest
from msgspec.structs import replace

from attestation.audit.attestations import Attestations
from attestation.audit.entry_checks import EntryChecks
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.replay import Replay
from attestation.audit.session_blocks import SessionBlocks
from attestation.encoding.keys import fingerprint
from attestation.errors import VerificationError, checking
from tests.support.faults import patched


class History:
    def __init__(self, rig, folder):
        self.trust, self.entries, self._before = rig.trust, [], {}
        take = EntryChecks.check_entry

        def keep(examination, entry, key, before):
            self.entries.append(entry)
            self._before[entry.header.log_index] = before
            take(examination, entry, key, before)

        with patched(EntryChecks, "check_entry", keep):
            rig.audit(folder / "audit")

    def judge(self, entries):
        """Audits all but the signatures, links and receipts, which the key's holder can regenerate."""
        attestations, replay, blocks = Attestations(self.trust, True), Replay(Depth.LOG), SessionBlocks()
        for entry in entries:
            attestations.follow(entry, self._before[entry.header.log_index])
            replay.follow(entry, certificate := attestations.kernel.certificate)
            blocks.follow(entry, certificate.kernel_key.key)
        return attestations

    def all(self, kind, where=lambda _: True):
        return [each for each in self.entries if isinstance(each.event, kind) and where(each.event)]

    def first(self, kind, where=lambda _: True):
        return self.all(kind, where)[0]

    def instead(self, entry, *others):
        place = entry.header.log_index
        return [*self.entries[:place], *others, *self.entries[place + 1 :]]

    def changing(self, entry, header=None, **fields):
        return self.instead(entry, changed(entry, header, **fields))


class MemoryHistory(History):
    """Holds the log of an in-memory kernel, which has no evidence. The log must pass its audit."""

    def __init__(self, rig):
        self.rig, self.certificate = rig, rig._certificate
        self.entries = [rig.log.entry(index) for index in range(rig.log.durable_size)]
        self.judge(self.entries)

    def judge(self, entries):
        replay = Replay(Depth.LOG)
        for place, entry in enumerate(entries):
            with checking(f"entry {place}"):
                replay.follow(entry, self.certificate)

    def refuses_log(self, words, entries):
        with pytest.raises(VerificationError, match=words):
            self.judge(entries)

    def refuses_after(self, words, entry, *others):
        """Checks that the log can continue after `entry` with all of the others but the last."""
        entries = [*self.entries[: entry.header.log_index + 1], *others]
        self.refuses_log(f"entry {len(entries) - 1}: .*{words}", entries)

    def refuses(self, words, entry, header=None, **fields):
        """Checks that the audit stops at the entry, once it has these changes."""
        self.refuses_after(words, self.entries[entry.header.log_index - 1], changed(entry, header, **fields))


def called_by(entry, key):
    """Returns the change to the entry's header that makes this key its caller."""
    return {"request": replace(entry.header.request, caller=fingerprint(key.public_key()))}


def changed(entry, header=None, **fields):
    """Returns the entry with changed fields. The `event` argument replaces the whole event."""
    event = fields.pop("event", None) or replace(entry.event, **fields)
    return dataclasses.replace(entry, header=replace(entry.header, **header or {}), event=event)
