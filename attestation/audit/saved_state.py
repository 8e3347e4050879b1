"""
The state from which an audit of the whole log goes on, and the file that keeps it between audits.

The file is a SQLite database, and each audit is one exclusive transaction in it. So a refused package, a
crash or a kill leaves the earlier state, and an audit writes only what its entries change.
"""

import dataclasses
import hashlib
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import msgspec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

import attestation
from attestation.appraisal.trust import Trust
from attestation.audit.store import Store
from attestation.encoding.digests import sha256_hex
from attestation.encoding.files import FilePath
from attestation.errors import Malformed
from attestation.records.log.checkpoint import Checkpoint

# These are SQLite's `application_id` ("GECS") and `user_version`.
APPLICATION_ID, VERSION = 0x47454353, 1
# Only a state for rows has the names and the open requests that later rows need.
Purpose = Literal["verification", "rows", "archive"]
OWNERS = {"verification": "gec verify audit", "rows": "gec audit follow", "archive": "gec archive sign"}


class Basis(msgspec.Struct, frozen=True):
    """What a log was verified under. Entries that passed under one basis may fail under another."""

    trust_sha256: str
    allow_simulated: bool
    verifier_sha256: str

    @classmethod
    def of(cls, trust: Trust, allow_simulated: bool) -> "Basis":
        return cls(sha256_hex(msgspec.json.encode(_plain(trust))), allow_simulated, _verifier_sha256())

    def difference(self, saved: "Basis") -> str | None:
        reasons = {
            "under another trust file": self.trust_sha256 != saved.trust_sha256,
            "with another choice of --allow-simulated": self.allow_simulated != saved.allow_simulated,
            "by another release of the verifier": self.verifier_sha256 != saved.verifier_sha256,
        }
        return next((text for text, applies in reasons.items() if applies), None)


class _Head(msgspec.Struct, frozen=True):
    """The only part of the file that another release of the verifier reads."""

    checkpoint: Checkpoint
    basis: Basis
    purpose: Purpose


@dataclasses.dataclass
class AuditState:
    store: Store
    # The last checkpoint in the file. The log must contain it.
    saved: Checkpoint | None = None
    # Why the store was emptied, if the entries up to that checkpoint must be verified again.
    outdated: str | None = None
    # The checkpoint that the store's content is verified up to.
    checkpoint: Checkpoint | None = None

    @property
    def size(self) -> int:
        """Returns the number of entries that need no further verification."""
        return self.checkpoint.size if self.checkpoint else 0


def saved_size(path: FilePath, trust: Trust | None = None, allow_simulated: bool = False) -> int:
    """
    Returns the number of entries that the state at `path` covers, or 0 if there is no state.

    With `trust`, it is also 0 if an audit under these inputs must start again from the first entry.
    """
    head = _saved_head(Path(path))
    if head is None or (trust and Basis.of(trust, allow_simulated).difference(head.basis)):
        return 0
    return head.checkpoint.size


def saved_checkpoint(path: FilePath) -> Checkpoint | None:
    """Returns the checkpoint at which the state at `path` ends, or None if there is no state."""
    return head.checkpoint if (head := _saved_head(Path(path))) else None


def _saved_head(path: Path) -> _Head | None:
    if not path.exists():
        return None
    with _reporting(path), closing(_connect(path)) as connection:
        return _read_head(connection, path)


@contextmanager
def open_state(
    path: Path | None, trust: Trust, allow_simulated: bool, purpose: Purpose
) -> Iterator[AuditState]:
    """Yields the state at `path`, and saves it if the block ends cleanly. Without a path, it is temporary."""
    if path is None:
        with _reporting(None), closing(Store()) as store:
            yield AuditState(store)
        return
    basis = Basis.of(trust, allow_simulated)
    with _reporting(path), _transaction(path) as (connection, head):
        if head and head.purpose != purpose:
            raise Malformed(
                f"{path} is the state of `{OWNERS[head.purpose]}`; give each command its own file"
            )
        if outdated := basis.difference(head.basis) if head else None:
            for (name,) in connection.execute(
                "SELECT name FROM sqlite_master WHERE type = 'table'"
            ).fetchall():
                connection.execute('DROP TABLE "{}"'.format(name.replace('"', '""')))
        saved = head.checkpoint if head else None
        yield (state := AuditState(Store(connection), saved, outdated, None if outdated else saved))
        if state.checkpoint:
            state.store.table("head", str, _Head)[""] = _Head(state.checkpoint, basis, purpose)
            state.store.flush()
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {VERSION}")
            connection.execute("COMMIT")


@contextmanager
def _transaction(path: Path) -> Iterator[tuple[sqlite3.Connection, _Head | None]]:
    """Locks the file. Closing the connection rolls back whatever the block has not committed."""
    try:
        # Closing a second descriptor of an existing file would release this process's lock on it.
        with suppress(FileExistsError):
            os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    except OSError as error:
        raise Malformed(f"cannot create the audit state {path}: {error.strerror}") from error
    with closing(_connect(path)) as connection:
        connection.execute("PRAGMA synchronous = EXTRA")
        connection.execute("BEGIN EXCLUSIVE")
        if (head := _read_head(connection, path)) is None:
            with suppress(OSError):
                path.chmod(0o600)
        try:
            yield connection, head
        except BaseException:
            if head is None:
                with suppress(OSError):
                    path.unlink()
            raise


def _connect(path: Path) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode=rw"
    return sqlite3.connect(uri, uri=True, timeout=0, isolation_level=None, check_same_thread=False)


def _read_head(connection: sqlite3.Connection, path: Path) -> _Head | None:
    """Returns None for an empty file, which is what a killed first audit leaves."""
    application, version = (
        connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
    )
    # SQLite takes a file of one byte for an empty database.
    if not path.stat().st_size:
        return None
    if application == APPLICATION_ID and version != VERSION:
        raise Malformed(f"{path} is an audit state of version {version}, which this release cannot read")
    head: _Head | None = None
    if application == APPLICATION_ID:
        head = Store(connection).table("head", str, _Head).get("")
    if head is None:
        raise Malformed(f"{path} is not an audit state; give a new file, or one that an earlier audit saved")
    return head


@contextmanager
def _reporting(path: Path | None) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise Malformed(f"another audit is using {path}; wait for it to end") from error
        if path:
            raise Malformed(f"cannot use {path} as an audit state: {error}") from error
        raise Malformed(
            f"cannot write the audit's temporary file: {error}; set TMPDIR to a folder with more room"
        ) from error


def _plain(value: Any) -> object:
    """Returns the content of a parsed trust file, with that of the files it names, in a fixed order."""
    if dataclasses.is_dataclass(value):
        return [_plain(getattr(value, each.name)) for each in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        return [_plain(each) for each in sorted(value.items())]
    if isinstance(value, list | tuple | frozenset):
        return [_plain(each) for each in (sorted(value) if isinstance(value, frozenset) else value)]
    if hasattr(value, "public_bytes"):
        return value.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return value


@cache
def _verifier_sha256() -> str:
    """Identifies the checks and the layout of the tables by their code, so that no change can be missed."""
    digest, top = hashlib.sha256(metadata.version("cedarpy").encode()), Path(attestation.__file__).parent
    for each in sorted(top.rglob("*.py")) or sorted(top.rglob("*.pyc")):
        digest.update(hashlib.sha256(each.read_bytes()).digest())
    return digest.hexdigest()
