"""
Small edits to a TOML file that a person maintains, which keep its comments and its layout.

Each edit is made in the text, and is accepted only if the result parses to exactly the intended values.
"""

import copy
import json
import re
import tomllib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from attestation.errors import Malformed

Value = str | int | Sequence[str]


def literal(value: Value) -> str:
    """Returns a value in TOML. Its strings must be printable ASCII, for which TOML's escapes are JSON's."""
    return json.dumps(value)


def key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else literal(name)


class Document:
    """A valid TOML text. An edit that does not fit its layout raises `Malformed`, and changes nothing."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text, self.fields = path, text, tomllib.loads(text)

    def append(self, tables: str) -> None:
        """Adds new tables such as [tools.pay] at the end."""
        wanted = copy.deepcopy(self.fields)
        for name, members in tomllib.loads(tables).items():
            wanted.setdefault(name, {}).update(members)
        advice = "write its inline tables as [tables], so that more can be added"
        self._choose([f"{self.text.rstrip()}\n\n{tables.strip()}\n".lstrip()], wanted, advice)

    def replace(self, keys: Sequence[str], value: str | int) -> None:
        """Changes a number, or a string that needs no escapes."""
        table: dict[str, Any] = (wanted := copy.deepcopy(self.fields))
        for name in keys[:-1]:
            table = table[name]
        old, table[keys[-1]] = table[keys[-1]], value
        edits = self._substituted(re.escape(str(old)), str(value))
        self._choose(edits, wanted, f"set {'.'.join(map(key, keys))} = {literal(value)} yourself")

    def add(self, table: str, name: str, value: Value) -> None:
        """Adds a key to a top-level table, which may be missing."""
        line, wanted = f"{key(name)} = {literal(value)}", copy.deepcopy(self.fields)
        wanted.setdefault(table, {}).update(tomllib.loads(line))
        edits = [
            *self._inserted(rf"\[ *{table} *\].*", f"\n{line}"),
            *self._inserted(rf"{table} *= *\{{(?! *\}})", f" {line},"),
            *self._inserted(rf"{table} *= *\{{(?= *\}})", line),
            f"{self.text.rstrip()}\n\n[{table}]\n{line}\n",
            f"{table}.{line}\n{self.text}",
        ]
        self._choose(edits, wanted, f"add {line} to [{table}] yourself")

    def prepend(self, name: str, item: str) -> None:
        """Adds an item at the start of a top-level list."""
        edits = self._inserted(rf"{name} *= *\[", f"{literal(item)}, ")
        wanted = self.fields | {name: [item, *self.fields[name]]}
        self._choose(edits, wanted, f"add {literal(item)} to {name} yourself")

    def _inserted(self, pattern: str, new: str) -> Iterable[str]:
        return (self.text[: at.end()] + new + self.text[at.end() :] for at in re.finditer(pattern, self.text))

    def _substituted(self, pattern: str, new: str) -> Iterable[str]:
        found = re.finditer(pattern, self.text)
        return (self.text[: at.start()] + new + self.text[at.end() :] for at in found)

    def _choose(self, edits: Iterable[str], wanted: dict[str, Any], advice: str) -> None:
        for text in edits:
            with suppress(tomllib.TOMLDecodeError):
                if tomllib.loads(text) == wanted:
                    self.text, self.fields = text, wanted
                    return
        raise Malformed(f"{self.path} cannot be edited as it is laid out; {advice}")
