"""
Finds the values that a policy looks for and that no request in the log has.

Such a value is often the point of the rule, as with a sanctioned payee. It is an obstacle only if it looks
like a misspelling of a value that the log does have.
"""

import glob
import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

from attestation.audit.absence.lookalikes import Lookalikes, escaped, folded
from attestation.audit.absence.rule import strings_compared, tests_that_can_match
from attestation.encoding.canonical import JsonObject
from attestation.rules.policies.cedar import Rule
from attestation.rules.policies.cedar_schema import OPEN_RECORDS
from attestation.rules.policies.cedar_syntax import path_of

# With this annotation, a policy's author confirms the spelling of its values.
CONFIRMED = "exact_values"
SIMILAR = 0.8
# The records whose strings can be any text. Validation checks the other names.
_FREE_TEXT = *OPEN_RECORDS, "context.call", "context.peer"
_VALIDATED = (
    "context.call.tool",
    "context.call.reversibility",
    "context.call.root",
    "context.peer.transaction_class",
)


@dataclass(frozen=True, order=True)
class ComparedValue:
    record: str
    name: str
    text: str
    # For a `like`, the pattern as a glob.
    pattern: str = ""

    def __str__(self) -> str:
        return f'{self.record}.{self.name} {"like" if self.pattern else "=="} "{self.text}"'


class Spelling:
    def __init__(self, policy: Rule) -> None:
        self._confirmed = CONFIRMED in policy.annotations
        self._lookalikes = Lookalikes(policy)
        # Each value that has not been seen, with the first similar value that has, by record and name.
        self._unseen: dict[tuple[str, str], dict[ComparedValue, str | None]] = {}
        for each in sorted({each for test in tests_that_can_match(policy) for each in _sought(test)}):
            self._unseen.setdefault((each.record, each.name), {})[each] = None
        self._compare = lru_cache(4096)(self._compare_with_unseen)

    def see(self, context: JsonObject) -> None:
        self._lookalikes.see(context)
        for record, name in self._unseen:
            value = record_at(context, record).get(name)
            for each in value if isinstance(value, list) else [value]:
                if isinstance(each, str):
                    self._compare(record, name, each)

    @property
    def unseen(self) -> list[ComparedValue]:
        return [each for own in self._unseen.values() for each in own]

    def faults(self) -> Iterator[str]:
        """Yields what is wrong with each misspelt value, to follow the policy's name."""
        yield from self._lookalikes.sentences()
        reported = {(each.path, "*".join(each.parts)) for each in self._lookalikes.found}
        for (record, name), own in self._unseen.items():
            for sought, similar in own.items():
                if similar and (f"{record}.{name}", sought.text) not in reported:
                    # Letters of two alphabets can look the same.
                    exactly = f' (with escapes, "{escaped(sought.text)}" and "{escaped(similar)}")'
                    yield (
                        f'tests `{sought}`, which the log never has, but it has "{similar}"'
                        f"{'' if (sought.text + similar).isascii() else exactly}; "
                        f"correct the value, or confirm it with @{CONFIRMED}"
                    )

    def _compare_with_unseen(self, record: str, name: str, value: str) -> None:
        own = self._unseen[record, name]
        for each, similar in [*own.items()]:
            if fnmatchcase(value, each.pattern) if each.pattern else value == each.text:
                del own[each]
            elif similar is None and not self._confirmed and _resembles(each, value):
                own[each] = value


def record_at(context: JsonObject, path: str) -> dict[str, Any]:
    """Returns the record at a path into the context, which is empty if the context lacks it."""
    found = context
    for name in path.split(".")[1:]:
        found = inner if isinstance(inner := found.get(name), dict) else {}
    return found


def _resembles(sought: ComparedValue, value: str) -> bool:
    if sought.pattern:
        text, pattern = (re.sub(r"[^\w*]|_", "", folded(each).casefold()) for each in (value, sought.text))
        return pattern.strip("*") != "" and fnmatchcase(text, pattern)
    (letters, numbers), (other_letters, other_numbers) = _parts(sought.text), _parts(value)
    # PAY-0017 and PAY-0018 are two references, and not two spellings of one.
    return numbers == other_numbers and SequenceMatcher(None, letters, other_letters).ratio() >= SIMILAR


@lru_cache(4096)
def _parts(text: str) -> tuple[str, tuple[str, ...]]:
    text = folded(text)
    letters = "".join(filter(str.isalpha, text.casefold()))
    return letters, tuple(each.lstrip("0") for each in re.findall(r"\d+", text))


def _sought(node: JsonObject) -> Iterator[ComparedValue]:
    """Yields the values that one test looks for in free text."""
    [(name, operands)] = node.items()
    found = [(path, text, "") for path, text in strings_compared(node)]
    if name == "like":
        parts = [None if each == "Wildcard" else each["Literal"] for each in operands["pattern"]]
        pattern = "".join("*" if each is None else glob.escape(each) for each in parts)
        found = [(path_of(operands["left"]), "".join(each or "*" for each in parts), pattern)]
    for path, text, pattern in found:
        record = next((each for each in _FREE_TEXT if path.startswith(f"{each}.")), None)
        if record and path not in _VALIDATED:
            yield ComparedValue(record, path.removeprefix(f"{record}."), text, pattern)
