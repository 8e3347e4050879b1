"""
Finds logged values that read like one of a policy's strings, but that Cedar compares as different.

Nobody can see such a difference, so neither an annotation nor the exact value in another request excuses it.
"""

import glob
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import groupby
from typing import Any

from attestation.audit.absence.rule import COMPARISONS, tests_that_can_match
from attestation.audit.view.wording import NOT_DRAWN
from attestation.encoding.canonical import JsonObject
from attestation.rules.policies.cedar import Rule
from attestation.rules.policies.cedar_syntax import expressions_in, paths_read

_QUOTE = re.compile(
    r"[\"'`\xab\xb4\xbb\u02b9-\u02bd\u2018-\u201f\u2032\u2033\u2035\u2036\u2039\u203a\u301d-\u301f\uff02\uff07]"
)
_DASH = re.compile(r"[\u2010-\u2015\u2212\ufe58]")
_SPACES = re.compile(r"[\s\u2800]+")


def _visible(text: str) -> str:
    kept = (each for each in text if each.isspace() or unicodedata.category(each) not in ("Cc", "Cf"))
    return NOT_DRAWN.sub("", "".join(kept))


# Each kind of difference, and the function that removes it. Normalisation would split some quotes in two.
_FOLDS: dict[str, Callable[[str], str]] = {
    "invisible characters": _visible,
    "the kind of quotes": lambda text: _QUOTE.sub("'", text),
    "the kind of dashes": lambda text: _DASH.sub("-", text),
    "Unicode normalisation": lambda text: unicodedata.normalize("NFKC", text),
    "spaces": lambda text: _SPACES.sub(" ", text),
}


def folded(text: str, kinds: Iterable[str] = _FOLDS) -> str:
    """Returns the text without these kinds of difference."""
    for kind in kinds:
        text = _FOLDS[kind](text)
    return text


def escaped(text: str) -> str:
    """Returns the contents of a Cedar string for the text, in printable ASCII."""
    plain = re.sub(r'["\\]', r"\\\g<0>", text)
    return re.sub("[^ -~]", lambda found: f"\\u{{{ord(found[0]):x}}}", plain)


@dataclass(frozen=True, order=True)
class ComparedString:
    path: str
    # A pattern has the texts between its wildcards. Any other string has one part.
    parts: tuple[str, ...]

    def matches(self, value: str, ignoring: Iterable[str] = ()) -> bool:
        kinds = [*ignoring]
        pattern, text = (
            "*".join(glob.escape(folded(each, kinds)) for each in self.parts),
            folded(value, kinds),
        )
        trims = "spaces" in kinds and (len(self.parts) == 1 or pattern.strip(" *") != "")
        return fnmatchcase(text, pattern) or (trims and fnmatchcase(text.strip(), pattern.strip()))

    @property
    def reading(self) -> tuple[str, str]:
        return self.path, "*".join(map(folded, self.parts)).strip()

    @property
    def seeks_odd_characters(self) -> bool:
        """Returns whether this pattern deliberately looks for odd spaces or invisible characters."""
        text = "".join(self.parts)
        return len(self.parts) > 1 and folded(text) != text and not folded(text).strip()


class Lookalikes:
    def __init__(self, policy: Rule) -> None:
        # The first logged value that reads like each string.
        self.found: dict[ComparedString, str] = {}
        self._by_path: dict[str, list[ComparedString]] = {}
        for each in sorted({each for test in tests_that_can_match(policy) for each in _wanted_by(test)}):
            if not each.seeks_odd_characters:
                self._by_path.setdefault(each.path, []).append(each)
        self._compare = lru_cache(4096)(self._compare_with_wanted)

    def see(self, context: JsonObject) -> None:
        for path in self._by_path:
            value: Any = context
            for name in path.split(".")[1:]:
                value = value.get(name) if isinstance(value, dict) else None
            for each in value if isinstance(value, list) else [value]:
                if isinstance(each, str):
                    self._compare(path, each)

    def sentences(self) -> Iterator[str]:
        """Yields what the policy does wrong with each string, to follow the policy's name."""
        for wanted, value in sorted(self.found.items()):
            needed = [
                kind
                for kind in _FOLDS
                if not wanted.matches(value, (each for each in _FOLDS if each != kind))
            ]
            text = "*".join(map(escaped, wanted.parts))
            yield (
                f'compares {wanted.path} with "{text}", but the log has "{escaped(value)}", which '
                f"differs only in {' and '.join(needed) or 'characters that look alike'}; "
                "use the log's spelling, or test for both. The strings are shown with Cedar's escapes"
            )

    def _compare_with_wanted(self, path: str, value: str) -> None:
        own = self._by_path[path]
        # A policy may test for several spellings of one string.
        covered = {each.reading for each in own if each.matches(value)}
        for each in own:
            if each not in self.found and each.matches(value, _FOLDS) and each.reading not in covered:
                self.found[each] = value


def _wanted_by(test: JsonObject) -> Iterator[ComparedString]:
    """Pairs each string in a test with each input that the test reads, however it combines them."""
    [(name, operands)] = test.items()
    if name not in (*COMPARISONS, "like"):
        return
    inner = expressions_in(test)
    strings: list[tuple[str, ...]] = [(text,) for each in inner if isinstance(text := each.get("Value"), str)]
    if name == "like":
        parts = [""]
        for is_wildcard, run in groupby(operands["pattern"], lambda each: each == "Wildcard"):
            if is_wildcard:
                parts.append("")
            else:
                parts[-1] = "".join(each["Literal"] for each in run)
        strings = [tuple(parts)]
    for path in paths_read(inner):
        if path.startswith("context.") and " has " not in path:
            yield from (ComparedString(path, each) for each in strings)
