"""The embedded transparency service: an append-only tree of statements, under a key of its own."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from appliance.host import disk
from appliance.host.sqlite import Database, Schema
from attestation.encoding import cose, files, keys
from attestation.encoding.digests import sha256
from attestation.encoding.ids import kia_urn
from attestation.encoding.merkle import MerkleTree
from attestation.errors import AlreadyExists, LogDamaged, Malformed, NotFound, VerificationError
from attestation.records.receipt import issue_receipt

PRIVATE_KEY, PUBLIC_KEY, DATABASE = "transparency.key.pem", "transparency.pub.pem", "transparency.db"
SCHEMA = Schema(
    application_id=int.from_bytes(b"GECT"),
    version=1,
    tables="""
        CREATE TABLE statements (
            leaf_index INTEGER PRIMARY KEY, sha256 BLOB NOT NULL UNIQUE, statement BLOB NOT NULL
        )
    """,
)


def initialize(folder: Path) -> Path:
    """Makes the key and the empty log. Returns the file of the public key."""
    disk.make_folder(folder)
    with disk.exclusive(folder):
        if (folder / DATABASE).exists() or (folder / PRIVATE_KEY).exists():
            raise AlreadyExists(f"{folder} already holds a transparency service")
        key = Ed25519PrivateKey.generate()
        disk.write_file(folder / PUBLIC_KEY, keys.public_pem(key.public_key()))
        disk.write_file(folder / PRIVATE_KEY, keys.private_pem(key), disk.PRIVATE)
        SCHEMA.create(folder / DATABASE)
    return folder / PUBLIC_KEY


class TransparencyService:
    """For one thread. A receipt is signed only over statements that are durable."""

    def __init__(self, folder: Path, issuers: Sequence[Ed25519PublicKey]) -> None:
        self._key = files.read_private_key(folder / PRIVATE_KEY)
        self._issuers = {kia_urn(keys.fingerprint(key)): key for key in issuers}
        self._database = Database(folder / DATABASE, SCHEMA)
        self._tree = MerkleTree()
        self._catch_up()

    @property
    def public_key(self) -> Ed25519PublicKey:
        return self._key.public_key()

    def register(self, statement: bytes) -> bytes:
        """Returns the statement's hash, which is its id. One that is already in the log stays where it is."""
        message = cose.parse(statement)
        issuer, _ = _claims(message)
        if issuer not in self._issuers:
            raise VerificationError("the issuer is not one that this service registers")
        if message.payload is None:
            raise Malformed("the statement has no payload")
        message.verify(self._issuers[issuer], message.payload)
        logged = message.without_unprotected()
        with self._database.transaction() as connection:
            connection.execute(
                "INSERT INTO statements SELECT coalesce(max(leaf_index) + 1, 0), ?, ? FROM statements "
                "WHERE true ON CONFLICT (sha256) DO NOTHING",
                (sha256(logged), logged),
            )
        return sha256(logged)

    def receipt(self, statement_hash: bytes) -> bytes:
        self._catch_up()
        sql = "SELECT leaf_index, statement FROM statements WHERE sha256 = ?"
        for index, statement in self._database.query(sql, (statement_hash,)):
            return issue_receipt(self._tree, index, _claims(cose.parse(statement))[1], self._key)
        raise NotFound("the log holds no such statement")

    def close(self) -> None:
        self._database.close()

    def _catch_up(self) -> None:
        """The tree follows the database, so a write that failed halfway cannot part them."""
        sql = (
            "SELECT leaf_index, sha256, statement FROM statements WHERE leaf_index >= ? ORDER BY 1 LIMIT 4096"
        )
        while rows := self._database.query(sql, (self._tree.size,)):
            for index, digest, statement in rows:
                if (
                    index != self._tree.size
                    or not isinstance(statement, bytes)
                    or sha256(statement) != digest
                ):
                    raise LogDamaged(f"statement {self._tree.size} of {DATABASE} is missing or damaged")
                self._tree.append(digest)


def _claims(message: cose.Sign1) -> tuple[str, str]:
    claims = message.protected.get(cose.CWT_CLAIMS)
    if isinstance(claims, Mapping) and isinstance(message.protected.get(cose.KID), bytes):
        issuer, subject = claims.get(cose.ISS), claims.get(cose.SUB)
        if isinstance(issuer, str) and isinstance(subject, str):
            return issuer, subject
    raise Malformed("a statement needs a kid, and CWT claims with iss and sub")
