"""Splits objects, held requests and search queries into search terms."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import islice

from attestation.errors import Malformed
from attestation.records.governance.so_type import ZoneValue

# These limits bound what one field adds to the index, and what one search reads from it.
MAX_FIELD_WORDS, MAX_FIELD_LENGTH, MAX_WORD_LENGTH = 32, 1024, 64
MAX_TEXT_WORDS, MAX_TEXT_LENGTH = 32, 256

_WORD = re.compile(r"[^\W_]+")
# An amount as it is shown, such as "EUR 12,500.00" or "JPY 500". Its field holds only the digits.
_AMOUNT = re.compile(r"(?<!\S)([A-Z]{3} )?-?([0-9]+(?:[.,][0-9]+)*)(?!\S)")

# An object matches a term if it has all words of any one of its alternatives.
Term = tuple[tuple[str, ...], ...]


def of_fields(zone_a: Mapping[str, ZoneValue]) -> set[str]:
    return {word for value in zone_a.values() for word in _words(str(value)[:MAX_FIELD_LENGTH])}


def without_commas(text: str) -> set[str]:
    """Returns the words of a text in which amounts are written out, so that 12500 finds EUR 12,500.00."""
    return set(_words(text[:MAX_FIELD_LENGTH].replace(",", ""))) - {""}


def check_search(text: str) -> None:
    if len(text) > MAX_TEXT_LENGTH or len(_WORD.findall(text)) > MAX_TEXT_WORDS:
        raise Malformed(f"a search has at most {MAX_TEXT_WORDS} words and {MAX_TEXT_LENGTH} characters")


def of_search(text: str) -> list[Term]:
    """Returns the terms that an object must all match."""
    check_search(text)
    terms: list[Term] = [(_words(found[0]), (_digits(found[2]),)) for found in _AMOUNT.finditer(text)]
    rest = _AMOUNT.sub(" ", text)
    if _WORD.search(rest) or (rest.strip() and not terms):
        terms.append((_words(rest),))
    return terms


def _words(text: str) -> tuple[str, ...]:
    """Returns the runs of letters and digits, without case or accents, or else the whole text."""
    folded = unicodedata.normalize("NFKD", text).casefold()
    if not folded.isascii():
        folded = "".join(each for each in folded if not unicodedata.category(each).startswith("M"))
    found = [each[0] for each in islice(_WORD.finditer(folded), MAX_FIELD_WORDS)] or [folded.strip()]
    return tuple(each[:MAX_WORD_LENGTH] for each in found)


def _digits(amount: str) -> str:
    return re.sub("[.,]", "", amount).lstrip("0")[:MAX_WORD_LENGTH] or "0"
