"""Other people's text stays text in a table and in CSV, and no format collects its rows."""

import csv
import io

import pytest

from appliance.cli.auditing import listing


def as_csv(value):
    listing.write_csv(out := io.StringIO(), ["cell"], [{"cell": value}])
    _, [cell] = csv.reader(out.getvalue().splitlines())
    return cell


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)", "  =1+1", "\uff1d1+1"])
def test_a_formula_becomes_text(text):
    assert (as_csv(text), as_csv([text, "b"])) == (f"'{text}", f"'{text}; b")


@pytest.mark.parametrize("space", ["\t", "\r", "\n", "\u00a0", "\u3000", "\ufeff", "\0"])
def test_no_invisible_character_hides_a_formula(space):
    assert as_csv(f"{space}=1+1").startswith("\\")


@pytest.mark.parametrize("text", ["Zürich 東京", 'a,"b";=c', "EUR -5.00", ""])
def test_other_text_is_unchanged(text):
    assert as_csv(text) == text


def test_a_table_escapes_control_characters_and_aligns_wide_ones():
    rows = [["\x1b[2J\n\u202e", "1"], ["東京", "2"], ["\ud800", ""]]
    listing.write_table(out := io.StringIO(), ["A", "B"], rows)
    assert out.getvalue().splitlines()[1:] == [
        "\\x1b[2J\\n\\u202e  1",
        f"東京{' ' * 13}2",
        f"\\ud800{' ' * 11}-",
    ]


@pytest.mark.parametrize(
    "write",
    [
        lambda out, rows: listing.write_table(out, ["a"], ([each["a"]] for each in rows)),
        lambda out, rows: listing.write_csv(out, ["a"], rows),
        listing.write_json_lines,
        lambda out, rows: listing.write_json(out, "rows", rows, dict),
    ],
)
def test_rows_are_written_before_the_last_is_read(write):
    out = io.StringIO()

    def rows():
        yield from [{"a": "value"}] * (listing.SAMPLE + 5)
        assert out.getvalue().count("value") == listing.SAMPLE + 5

    write(out, rows())
    assert out.getvalue().count("value") == listing.SAMPLE + 5
