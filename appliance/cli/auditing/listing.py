"""Writes a list of any length as a table, as CSV or as JSON, in memory that does not grow with it."""

import csv
import json
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain, islice
from typing import TextIO

from appliance.cli.output import printable

# This many rows decide the widths of a table's columns. A longer value shifts the rest of its line, and is
# never cut.
SAMPLE, MAX_WIDTH = 1000, 48
FORMULA_STARTS = "=", "+", "-", "@"


def write_table(out: TextIO, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Writes nothing if there are no rows."""
    from rich.cells import cell_len

    lines = ([printable(cell) or "-" for cell in row] for row in rows)
    if not (first := list(islice(lines, SAMPLE))):
        return
    widths = [min(max(map(cell_len, column)), MAX_WIDTH) for column in zip(headings, *first, strict=True)]
    encoding = out.encoding or "utf-8"
    for line in chain([headings], first, lines):
        cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True))
        out.write("  ".join(cells).rstrip(" ").encode(encoding, "backslashreplace").decode(encoding) + "\n")


def write_csv(out: TextIO, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Quotes every cell, so that a spreadsheet which splits at semicolons starts no cell inside a value."""
    writer = csv.writer(out, quoting=csv.QUOTE_ALL)
    writer.writerow(columns)
    writer.writerows([csv_cell(row[name]) for name in columns] for row in rows)


def csv_cell(value: object) -> str:
    """Returns text that a spreadsheet does not evaluate, even after it has trimmed or normalised the text."""
    if isinstance(value, list):
        value = "; ".join(map(str, value))
    elif isinstance(value, dict):
        value = json.dumps(value, ensure_ascii=False) if value else ""
    text = printable("" if value is None else str(value))
    return f"'{text}" if unicodedata.normalize("NFKC", text).lstrip().startswith(FORMULA_STARTS) else text


def write_json_lines(out: TextIO, rows: Iterable[Mapping[str, object]]) -> None:
    out.writelines(f"{json.dumps(row)}\n" for row in rows)


def write_json(
    out: TextIO, name: str, rows: Iterable[Mapping[str, object]], facts: Callable[[], Mapping[str, object]]
) -> None:
    """Writes one object, with the rows under `name`. It calls `facts` for the other keys after the rows."""
    out.write(f'{{"{name}": [')
    out.writelines(f"{', ' if number else ''}{json.dumps(row)}" for number, row in enumerate(rows))
    out.write(f"], {json.dumps({'ok': True, **facts()})[1:]}\n")
