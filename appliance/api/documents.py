"""Limits the JSON that a handler parses on the event loop, where any key can make it do so."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from appliance.service.backend import Backend
from attestation.errors import Malformed
from attestation.records.governance.proof import Proof

T = TypeVar("T")

# This is twice the largest signed document, which leaves room for indentation.
MAX_LENGTH = 32 << 10


def short(text: str, what: str) -> str:
    """Returns the text of a document whose own size limit can be checked only after parsing."""
    if len(text) > MAX_LENGTH:
        raise Malformed(f"{what} may have at most {MAX_LENGTH} characters, including white space")
    return text


async def from_operator(backend: Backend, proof: Proof, parse: Callable[[str], T], text: str) -> T:
    """Parses an operator's document. A long one is parsed on a thread, after the caller's role is checked."""
    if len(text) <= MAX_LENGTH:
        return parse(text)
    backend.admit_operator(proof)
    return await asyncio.to_thread(parse, text)
