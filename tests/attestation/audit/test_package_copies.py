"""Tests audit packages as operating systems zip, extract and save them."""

import codecs
import subprocess
import zipfile

import pytest

from attestation.audit.package import EVENTS, NOTE, open_package
from attestation.encoding import times
from attestation.errors import Malformed, VerificationError
from attestation.verify import load_trust, verify_audit
from tests.support.manual import DOCS

RELEASED = DOCS.parent / "tests/released/3"
CLUTTER = [
    "__MACOSX/audit/._package.json",
    "audit/._events.jsonl",
    "audit/.DS_Store",
    "audit/Thumbs.db",
    "audit/thumbs.db",
    "desktop.ini",
    "audit/package.json:Zone.Identifier",
]
NAMES = {
    "nested": "Downloads/audit (1)/audit/{}".format,
    "backslashes": "audit\\{}".format,
    "dot": "./{}".format,
    "upper-case": lambda name: f"AUDIT/{name.upper()}",
}
TEXTS = {
    "notepad": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "powershell": lambda text: f"{text}\n".replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "cr": lambda text: text.rstrip().replace("\n", "\r").encode(),
}


def verify(path):
    at = times.parse("2030-01-01T00:00:00Z")
    return verify_audit(path, load_trust(RELEASED / "trust.toml"), allow_simulated=True, at=at)


@pytest.fixture(scope="module")
def original():
    with zipfile.ZipFile(RELEASED / "object.zip") as archive:
        return {name.rpartition("/")[2]: archive.read(name) for name in archive.namelist() if name[-1] != "/"}


@pytest.fixture(scope="module")
def expected():
    return verify(RELEASED / "object.zip")


@pytest.fixture(params=["folder", "zip"])
def write(request, tmp_path):
    def as_folder(files):
        for name, data in files.items():
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        return tmp_path

    def as_zip(files):
        with zipfile.ZipFile(tmp_path / "copy.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.mkdir("audit")
            for name, data in reversed(files.items()):
                archive.writestr(name, data)
        return tmp_path / "copy.zip"

    return as_folder if request.param == "folder" else as_zip


@pytest.mark.parametrize(("naming", "saving"), list(zip(NAMES, TEXTS, strict=True)))
def test_a_renamed_and_resaved_copy_verifies(original, expected, write, naming, saving):
    files = {NAMES[naming](name): TEXTS[saving](data.decode()) for name, data in original.items()}
    assert verify(write(files | dict.fromkeys(CLUTTER, b"\0\5\x16\7"))) == expected


@pytest.mark.parametrize("saving", TEXTS)
def test_a_resaved_note_reads_the_same(original, write, saving):
    note = "origin\n1\nroot\n\n\u2014 origin c2ln"
    with open_package(write(original | {NOTE: TEXTS[saving](f"{note}\n")})) as package:
        assert package.text(NOTE) == note


def test_a_resaved_copy_with_a_changed_entry_is_refused(original, write):
    changed = original[EVENTS].decode().replace('"occurred_at":"2', '"occurred_at":"1', 1)
    with pytest.raises(VerificationError, match=r"events\.jsonl line 1\b"):
        verify(write(original | {EVENTS: changed.encode("utf-16")}))


@pytest.mark.parametrize("twin", ["EVENTS.JSONL", "events.jsonl.", ".\\events.jsonl", "a\\..\\events.jsonl"])
def test_two_candidates_for_one_file_are_refused(original, write, twin):
    with pytest.raises(VerificationError, match=r"two files with the same name, events\.jsonl"):
        verify(write(original | {twin: b""}))


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["a/package.json", "b/PACKAGE.JSON"], "more than one audit package"),
        (["a/audit.zip"], r"if the package is in a/audit\.zip"),
        (["a/package.json", *map(str, range(1000))], "too many files|more than 1000 files"),
    ],
)
def test_what_is_not_one_package_is_refused(write, names, words):
    with pytest.raises(Malformed, match=words):
        verify(write(dict.fromkeys(names, b"")))


def test_a_streamed_zip64_verifies(original, expected, tmp_path):
    # A zip that is written to a pipe has data descriptors.
    with (
        (path := tmp_path / "copy.zip").open("wb") as file,
        subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=file) as pipe,
        zipfile.ZipFile(pipe.stdin, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, data in original.items():
            with archive.open(name, "w", force_zip64=True) as member:
                member.write(data)
    assert verify(path) == expected


@pytest.mark.parametrize(
    ("field", "value", "words"), [("compress_type", 9, "method 9"), ("flag_bits", 1, "encrypted")]
)
def test_a_zip_that_cannot_be_read_in_place_says_what_to_do(original, tmp_path, field, value, words):
    with zipfile.ZipFile(path := tmp_path / "copy.zip", "w") as archive:
        archive.writestr("package.json", original["package.json"])
        setattr(archive.infolist()[0], field, value)
    with pytest.raises(Malformed, match=f"{words}.*extract the zip"):
        verify(path)


def test_a_truncated_or_split_zip_is_refused_with_the_cause(tmp_path):
    whole = (RELEASED / "object.zip").read_bytes()
    for size in len(whole) // 2, len(whole) - 10:
        (cut := tmp_path / "cut.zip").write_bytes(whole[:size])
        with pytest.raises(Malformed, match="end is missing"):
            verify(cut)
    # The first part starts with a mark, and the last part's end record has that part's number.
    for part in b"PK\7\x08" + whole[:1000], whole[1000:-18] + b"\1\0" + whole[-16:]:
        cut.write_bytes(part)
        with pytest.raises(Malformed, match="one part of a split zip"):
            verify(cut)
