"""
Brings a policy folder in line with the tools that upstreams offer.

It adds to the author's files and changes pins, and leaves everything else as it is written. It saves each
definition that it has seen under `definitions/`, so that it can later show what has changed.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import msgspec

from appliance.authoring.folder import INDEX, Index, Source, read_folder
from appliance.authoring.toml_edits import Document
from appliance.authoring.tools import entries, starter
from appliance.authoring.tools.differences import differences, quoted
from appliance.authoring.tools.entries import Offered
from appliance.host import disk
from attestation.encoding import canonical, files
from attestation.encoding.digests import sha256_hex
from attestation.encoding.ids import Name
from attestation.errors import AlreadyExists, Malformed
from attestation.records.aps.catalogue import Tool
from attestation.records.aps.pins import pins_of

DEFINITIONS, MAX_DEFINITIONS_BYTES = "definitions", 128 << 20
NOT_ON_FILE = f"the pinned definition is not in {DEFINITIONS}/, so all of the new one is shown"
NOT_READ_ONLY = "the server does not mark it as read-only, so check what your policy does with it"
NO_LONGER_READ_ONLY = "the server no longer marks it as read-only"


@dataclass(frozen=True)
class Change:
    """A tool that needs a person's review before it is pinned."""

    upstream: str
    # The name in the catalogue for a changed tool, and the upstream's name for a new one.
    tool: str
    kind: Literal["new", "changed"]
    definition_sha256: str
    differences: list[str]
    notes: list[str]


def digest_of_changes(changes: Sequence[Change]) -> str:
    """Returns the hash with which a person accepts exactly the definitions that they were shown."""
    return sha256_hex(canonical.encode(sorted((c.upstream, c.tool, c.definition_sha256) for c in changes)))


class Catalogue:
    """A policy folder, which may not exist yet. Its files change only when `save` is called."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder = folder.absolute()
        exists = (folder / INDEX).exists()
        self._stored = read_folder(folder).texts if exists else {}
        self._texts = dict(self._stored)
        self._bundle = Document(folder / INDEX, files.read_text(folder / INDEX) if exists else starter.BUNDLE)
        self._stored_bundle = self._bundle.text if exists else None
        self._seen: dict[str, dict[str, Offered]] = {}
        self._unsaved: set[str] = set()
        # The names in the catalogue of the tools that `pin` has added or pinned again.
        self.reads: list[str] = []
        self.held: list[str] = []
        self.pinned_again: list[str] = []
        # The upstreams that have new tools in the catalogue.
        self.added_to: list[str] = []
        self.warnings: list[str] = []

    @property
    def index(self) -> Index:
        return canonical.convert(self._bundle.fields, Index, INDEX, lambda _, value: self._folder / value)

    @property
    def upstreams(self) -> list[str]:
        return sorted({each.upstream for each in self.index.tools.values()})

    def review(self, upstream: str, offered: Sequence[Offered]) -> list[Change]:
        """Returns what has changed since the upstream's tools were pinned, and nothing for a new upstream."""
        if upstream not in self.upstreams and not self._seen_of(upstream):
            return []
        changes = []
        for name, entry, tool in self._entries(upstream, offered):
            if tool and not _is_pinned(entry, tool):
                before = self._pinned(entry, tool.name)
                notes = [*entries.unfit_inputs(entry, tool)]
                if before is None:
                    notes += [NOT_ON_FILE] + [NOT_READ_ONLY] * (not tool.read_only)
                elif _lost_mark(before, tool):
                    notes.append(NO_LONGER_READ_ONLY)
                lines = differences(before.definition if before else {}, tool.definition)
                changes.append(Change(upstream, name, "changed", tool.definition_sha256, lines, notes))
        for tool in filter(_can_be_listed, self._new(upstream, offered)):
            note = "it would run at once" if tool.read_only else "it would wait for a human"
            lines = differences({}, tool.definition)
            changes.append(Change(upstream, tool.name, "new", tool.definition_sha256, lines, [note]))
        return changes

    def pin(self, upstream: str, offered: Sequence[Offered], *, skip_new: bool = False) -> None:
        """Pins each changed definition, and adds each new tool with its starter policy."""
        new, demoted = self._new(upstream, offered), []
        for name, entry, tool in self._entries(upstream, offered):
            if tool is None:
                self.warnings.append(f"{upstream} no longer offers {name}, so calls to it are denied")
                continue
            if not _is_pinned(entry, tool):
                self._bundle.replace(("tools", name, "definition_sha256"), tool.definition_sha256)
                self.pinned_again.append(name)
                if (before := self._pinned(entry, tool.name)) and _lost_mark(before, tool):
                    demoted.append(name)
        self._require_approval(upstream, demoted)
        self._add(upstream, [] if skip_new else new)
        seen = self._seen_of(upstream)
        for tool in offered:
            if seen.get(tool.name) != tool and _can_be_listed(tool):
                seen[tool.name] = tool
                self._unsaved.add(upstream)

    def check(self) -> None:
        """Validates the bundle as it would be saved."""
        if self._stored_bundle is None and not self.index.tools:
            raise Malformed("; ".join(["there is no tool to put in the catalogue", *self.warnings]))
        Source(self.index, self._texts).build()

    def save(self, serial_in_force: int = 0) -> bool:
        """
        Writes the files, which `check` has validated. Returns whether the bundle has changed.

        If it has, its serial becomes higher than `serial_in_force`.
        """
        if changed := self._bundle.text != self._stored_bundle:
            if self.index.serial <= serial_in_force:
                self._bundle.replace(["serial"], serial_in_force + 1)
            disk.make_folder(self._folder)
            for path, text in self._texts.items():
                if text != self._stored.get(path):
                    _write(path, text)
            _write(self._bundle.path, self._bundle.text)
        # These come last: a tool that is saved here but has no entry counts as one that the author removed.
        for upstream in sorted(self._unsaved):
            disk.make_folder(self._folder / DEFINITIONS)
            tools = msgspec.to_builtins([*self._seen[upstream].values()])
            _write(self._definitions_file(upstream), json.dumps(tools, indent=2, sort_keys=True) + "\n")
        return changed

    def _add(self, upstream: str, new: Sequence[Offered]) -> None:
        taken, tables, reads, held = {*self.index.tools}, [], list[str](), list[str]()
        # A tool whose own name is valid has the first claim to that name.
        for tool in sorted(new, key=lambda each: entries.name_for(each.name, upstream, ()) != each.name):
            what = f"the tool {quoted(tool.name)} of {upstream}"
            if not _can_be_listed(tool):
                self.warnings.append(
                    f"{what} is left out, because a catalogue can only refer to a name of up to 256 "
                    "printable ASCII characters without a space"
                )
                continue
            taken.add(name := entries.name_for(tool.name, upstream, taken))
            if name != tool.name:
                self.warnings.append(f"agents see {what} as {name}")
            tables.append(entries.entry(name, upstream, tool))
            (reads if tool.read_only else held).append(name)
        if not tables:
            return
        path = self._policy_file()
        self._bundle.append("\n".join([entries.HEADING.format(upstream=upstream), *tables]))
        with_reads = starter.permit_reads(self._texts[path], upstream, reads)
        self._texts[path] = starter.permit_with_approval(with_reads, upstream, held)
        self.added_to.append(upstream)
        self.reads += reads
        self.held += held

    def _require_approval(self, upstream: str, names: Sequence[str]) -> None:
        """Withdraws what the starter policy granted because of the read-only mark."""
        if not names:
            return
        if starter.POLICY_URI not in self.index.policy_sets:
            self.warnings += (f"check your policy for {name}: {NO_LONGER_READ_ONLY}" for name in names)
            return
        path = self._policy_file()
        self._texts[path] = starter.require_approval(self._texts[path], upstream, names)
        self.held += names
        for name in names:
            if self.index.tools[name].reversibility == "tentative":
                self._bundle.replace(("tools", name, "reversibility"), "irreversible")

    def _policy_file(self) -> Path:
        """Returns the file that new policies go in, after adding what the folder lacks for them."""
        if starter.POLICY_URI not in self.index.policy_sets:
            starter.add_to(self._bundle)
        starter.configure_holds(self._bundle)
        index = self.index
        for name, text in (starter.TYPE_FILE, starter.TYPE), (starter.POLICY_FILE, starter.POLICY):
            path = self._folder / name
            if path not in self._texts and path in (*index.types, *index.policy_sets[starter.POLICY_URI]):
                if path.exists() and files.read_text(path) != text:
                    raise AlreadyExists(f"{path} exists, but no {INDEX} lists it; move it out of the folder")
                self._texts[path] = text
        if not index.policy_sets[starter.POLICY_URI]:
            raise Malformed(
                f"{INDEX} lists no file for {starter.POLICY_URI}; list the file to add policies to"
            )
        return index.policy_sets[starter.POLICY_URI][-1]

    def _entries(
        self, upstream: str, offered: Sequence[Offered]
    ) -> Iterator[tuple[str, Tool, Offered | None]]:
        by_name = {each.name: each for each in offered}
        for name, entry in self.index.tools.items():
            if entry.upstream == upstream:
                yield name, entry, by_name.get(entry.upstream_name or name)

    def _new(self, upstream: str, offered: Sequence[Offered]) -> list[Offered]:
        known = {tool.name for *_, tool in self._entries(upstream, offered) if tool}
        return [
            each for each in offered if each.name not in known and each.name not in self._seen_of(upstream)
        ]

    def _pinned(self, entry: Tool, name: str) -> Offered | None:
        """Returns the saved definition if it is the pinned one. The file is not signed, so it is checked."""
        saved = self._seen_of(entry.upstream).get(name)
        return saved if saved and _is_pinned(entry, saved) else None

    def _seen_of(self, upstream: str) -> dict[str, Offered]:
        if upstream not in self._seen:
            path = self._definitions_file(upstream)
            data = files.read_bytes(path, MAX_DEFINITIONS_BYTES) if path.exists() else b"[]"
            try:
                saved = canonical.convert(json.loads(data), list[Offered], str(path))
            except (ValueError, RecursionError) as error:
                raise Malformed(f"{path} is not valid JSON; restore it or delete it") from error
            self._seen[upstream] = {each.name: each for each in saved}
        return self._seen[upstream]

    def _definitions_file(self, upstream: str) -> Path:
        return self._folder / DEFINITIONS / f"{upstream}.json"


def _is_pinned(entry: Tool, tool: Offered) -> bool:
    return entry.definition_sha256 in pins_of(tool.definition)


def _lost_mark(before: Offered, after: Offered) -> bool:
    return before.read_only and not after.read_only


def _can_be_listed(tool: Offered) -> bool:
    with suppress(Malformed):
        return bool(canonical.convert(tool.name, Name, "the name"))
    return False


def _write(path: Path, text: str) -> None:
    """Replaces a file, and keeps its permissions and any symbolic link to it."""
    disk.write_file(path.resolve(), text, path.stat().st_mode & 0o777 if path.exists() else disk.PUBLIC)
