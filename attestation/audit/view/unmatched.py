"""Finds the values of a filter that no row has, so that a typing error does not pass for a clean answer."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from attestation.audit.view.directory import Directory
from attestation.audit.view.filters import VALUES, Filter, texts_of
from attestation.audit.view.rows import Row
from attestation.rules.deny_codes import DenyCode

# A suggestion comes from this many of the values that rows have, which bounds the memory that it takes.
MAX_CANDIDATES = 1000
WORDS = {
    "agents": "is about the agent",
    "principals": "is about an object of the principal",
    "approvers": "was approved by",
    "actions": "is about the action",
    "tools": "is about the tool",
    "deny_codes": "has the deny code",
    "policies": "was determined by the policy",
    "objects": "is about the object",
    "rested_on": "rested on",
}


@dataclass
class _Search:
    wanted: list[str]
    candidates: set[str] = field(default_factory=set)

    def note(self, values: Iterable[str | None]) -> None:
        found = {each for each in values if each is not None}
        self.wanted = [each for each in self.wanted if each not in found]
        if len(self.candidates) < MAX_CANDIDATES:
            self.candidates |= found

    def sentences(self, words: str) -> Iterator[str]:
        for value in self.wanted:
            close = get_close_matches(value, self.candidates, 1, 0.75)
            advice = f'Did you mean "{close[0]}"?' if close else "Check the spelling."
            yield f'No decision in this package {words} "{value}". {advice}'


class Unmatched:
    """Give `note` every row of the package, whether or not the filter selects it."""

    def __init__(self, chosen: Filter, directory: Directory) -> None:
        self._names = {name: _Search([*getattr(chosen, name)]) for name in WORDS}
        # The rows of a party have its name, whichever of its DIDs the filter has.
        self._names["agents"] = _Search([directory.name_of(each) for each in chosen.agents])
        self._fields = _Search([name for name, _ in chosen.fields])
        self._values = [(name, _Search([text])) for name, text in chosen.fields]
        self._chosen, self._without_inputs = chosen.with_names_from(directory), 0

    def note(self, row: Row) -> None:
        self._without_inputs += self._might_match(row)
        for name, search in self._names.items():
            if search.wanted:
                search.note(VALUES[name](row))
        if self._fields.wanted:
            self._fields.note(each.name for each in (*row.fields, *row.arguments))
        for name, search in self._values:
            if search.wanted:
                search.note(texts_of(row, name))

    def warnings(self) -> Iterator[str]:
        for name, search in self._names.items():
            if name != "deny_codes":
                yield from search.sentences(WORDS[name])
        for code in self._names["deny_codes"].wanted:
            if code in DenyCode.__members__:
                yield f'No decision in this package {WORDS["deny_codes"]} "{code}".'
            else:
                yield from _Search([code], {*DenyCode.__members__}).sentences(WORDS["deny_codes"])
        yield from self._fields.sentences("has a field or an input named")
        for name, search in self._values:
            if name not in self._fields.wanted:
                yield from search.sentences(f"has {name} equal to")
        if count := self._without_inputs:
            yield (
                f"--field could not be matched against {count:,} decision{'s' * (count != 1)} with no "
                "recorded inputs, such as a call that was refused before any policy saw it."
            )

    def _might_match(self, row: Row) -> bool:
        """Returns whether the row is left out only for the lack of recorded inputs."""
        if not self._chosen.fields or row.arguments or (row.fields and not row.tool):
            return False
        names = {each.name for each in row.fields}
        known = [each for each in self._chosen.fields if each[0] in names]
        return len(known) < len(self._chosen.fields) and replace(self._chosen, fields=known).matches(row)
