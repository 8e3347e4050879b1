"""COSE Receipts (RFC 9942), for RFC 9162 trees and for CCF ledgers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cbor2
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

from attestation.encoding import cose, merkle
from attestation.encoding.digests import sha256
from attestation.encoding.keys import Signer, fingerprint
from attestation.errors import Malformed, VerificationError

RECEIPTS, VDS, VDP = 394, 395, 396
RFC9162_SHA256, CCF_LEDGER_SHA256 = 1, 2
INCLUSION, CONSISTENCY = -1, -2
CCF_LEAF, CCF_PATH = 1, 2
SERVICE_URN = "urn:soos:transparency:"


@dataclass(frozen=True)
class SignedRoot:
    """
    A root that a service signed. The size is unsigned and comes from the proof. A CCF ledger gives no size.
    """

    structure: str
    root: bytes
    size: int | None = None


def service_urn(signer: Signer) -> str:
    return SERVICE_URN + fingerprint(signer.public_key())


def issue_receipt(tree: merkle.MerkleTree, index: int, subject: str, signer: Signer) -> bytes:
    return _issue(
        tree, INCLUSION, [tree.size, index, tree.inclusion_proof(index, tree.size)], subject, signer
    )


def issue_consistency_receipt(tree: merkle.MerkleTree, earlier: int, signer: Signer) -> bytes:
    proof = [earlier, tree.size, tree.consistency_proof(earlier, tree.size)]
    return _issue(tree, CONSISTENCY, proof, "consistency", signer)


def verify_receipt(receipt: bytes, entry: bytes, key: PublicKeyTypes) -> SignedRoot:
    """
    Verifies a receipt for `entry`, which is what the service logged (usually the statement's hash).

    The receipt proves that the entry is in the service's log, but not its position.
    """
    message = cose.parse(receipt)
    structure = message.protected.get(VDS)
    if structure == RFC9162_SHA256:
        size, index, path = read_proof(message, INCLUSION)
        root = merkle.root_from_inclusion(merkle.leaf_hash(entry), index, size, path)
        found = SignedRoot("RFC9162_SHA256", root, size)
    elif structure == CCF_LEDGER_SHA256:
        found = SignedRoot("CCF_LEDGER_SHA256", _ccf_root(_one_proof(message, INCLUSION), entry))
    else:
        raise VerificationError("the receipt is for neither an RFC9162_SHA256 tree nor a CCF ledger")
    return _check_signed(message, found, key, "receipt for this statement")


def verify_consistency_receipt(receipt: bytes, earlier: SignedRoot, key: PublicKeyTypes) -> SignedRoot:
    message = cose.parse(receipt)
    if message.protected.get(VDS) != RFC9162_SHA256 or earlier.size is None:
        raise VerificationError("only an RFC9162_SHA256 tree has consistency proofs")
    start, size, path = read_proof(message, CONSISTENCY)
    if start != earlier.size:
        raise VerificationError(f"the consistency proof starts at size {start}, and not at {earlier.size}")
    later = SignedRoot(earlier.structure, merkle.root_from_consistency(earlier.root, start, size, path), size)
    return _check_signed(message, later, key, "receipt for a tree that continues this one")


def attached_receipts(statement: cose.Sign1) -> list[bytes]:
    """Returns the receipts in a Transparent Statement."""
    match statement.unprotected.get(RECEIPTS):
        case [*receipts] if receipts and all(isinstance(each, bytes) for each in receipts):
            return receipts
    raise Malformed("the statement carries no receipt")


def read_proof(message: cose.Sign1, kind: int) -> tuple[int, int, Sequence[bytes]]:
    """Returns an RFC 9162 proof: a size, an index (or a second size, for consistency), and the path."""
    match _one_proof(message, kind):
        case [int(first), int(second), [*path]] if all(isinstance(step, bytes) for step in path):
            if 0 <= first < 2**64 and 0 <= second < 2**64:
                return first, second, path
    raise Malformed("the receipt's proof is not a valid proof for an RFC9162_SHA256 tree")


def _issue(tree: merkle.MerkleTree, kind: int, proof: list[Any], subject: str, signer: Signer) -> bytes:
    header = _encoded_header(fingerprint(signer.public_key()), subject)
    proofs = {VDP: {kind: [cbor2.dumps(proof)]}}
    return cose.sign(header, tree.root(), signer, unprotected=proofs, detached=True)


@lru_cache(maxsize=8)
def _encoded_header(service_id: str, subject: str) -> bytes:
    claims = {cose.ISS: SERVICE_URN + service_id, cose.SUB: subject}
    return cose.encode_protected(
        {cose.KID: service_id.encode(), cose.CWT_CLAIMS: claims, VDS: RFC9162_SHA256}
    )


def _check_signed(message: cose.Sign1, found: SignedRoot, key: PublicKeyTypes, what: str) -> SignedRoot:
    if message.payload is not None:
        raise VerificationError("the receipt carries its own root, but its payload must be detached")
    try:
        message.verify(key, found.root)
    except VerificationError as error:
        raise VerificationError(f"the receipt is not a trusted transparency service's {what}") from error
    return found


def _one_proof(message: cose.Sign1, kind: int) -> Any:
    proofs = message.unprotected.get(VDP)
    match proofs.get(kind) if isinstance(proofs, Mapping) else None:
        case [bytes(proof)]:
            return cose.decode_cbor(proof)
    name = "inclusion" if kind == INCLUSION else "consistency"
    raise Malformed(f"the receipt does not hold exactly one {name} proof")


def _ccf_root(proof: Any, entry: bytes) -> bytes:
    """
    Returns the root of a CCF proof. CCF hashes have no prefixes, so only lengths tell leaves from nodes.
    """
    match (proof.get(CCF_LEAF), proof.get(CCF_PATH)) if isinstance(proof, Mapping) else None:
        case [bytes(write_set), str(evidence), bytes(logged)], [*path] if len(write_set) == len(logged) == 32:
            if logged != entry:
                raise VerificationError("the receipt is for another statement")
            node = sha256(write_set + sha256(evidence.encode()) + logged)
            for step in path:
                node = _ccf_parent(node, step)
            return node
    raise Malformed("the receipt's proof is not a valid proof for a CCF ledger")


def _ccf_parent(node: bytes, step: Any) -> bytes:
    match step:
        case [bool(on_the_left), bytes(sibling)] if len(sibling) == merkle.HASH_BYTES:
            return sha256(sibling + node if on_the_left else node + sibling)
    raise Malformed("the path of the receipt's proof is not a valid path for a CCF ledger")
