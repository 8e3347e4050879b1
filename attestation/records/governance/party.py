"""An entry of the Party Registry."""

from enum import StrEnum
from typing import Literal

from msgspec import Struct

from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.encoding.ids import Name
from attestation.encoding.keys import Jwk

AgentClass = Literal[1, 2, 3]
AGENT_CLASSES: tuple[AgentClass, ...] = (1, 2, 3)


class Role(StrEnum):
    """
    A role that the operator gives to a registered party, which determines the calls that it may make.

    `OPERATOR` administers the kernel, `HUMAN_PRINCIPAL` is responsible for objects and grants mandates, and
    `AGENT` acts under mandates. `AUDITOR`, `REGULATOR` and `AUDIT_PRINCIPAL` may query disclosures and read
    sessions, and the first two may also export the log. `GEC` (Governing Enforcement Component) is for
    another kernel. See docs/access.md.
    """

    OPERATOR = "OPERATOR"
    HUMAN_PRINCIPAL = "HUMAN_PRINCIPAL"
    AGENT = "AGENT"
    # These are the three credentials of ACD §8, where an auditor is called a Verified External Auditor.
    AUDITOR = "AUDITOR"
    REGULATOR = "REGULATOR"
    AUDIT_PRINCIPAL = "AUDIT_PRINCIPAL"
    # Another kernel in the trust domain, which may query the revocation registry.
    GEC = "GEC"


class Authority(StrEnum):
    """
    A power that the operator gives a human principal over every object of one type (SOV §6).

    `LIFECYCLE` allows phase changes, and the transitions that the type declares as `administrative`.
    `DISPUTE` allows the transitions that the type declares as `dispute`. `ERASURE` allows erasing an object's
    attachments.
    """

    LIFECYCLE = "LIFECYCLE"
    DISPUTE = "DISPUTE"
    ERASURE = "ERASURE"


class Party(Struct, frozen=True, omit_defaults=True):
    party_id: Name
    # The key that the party was registered with. It may since have been removed, so never verify with it.
    public_key: Jwk
    roles: tuple[Role, ...]
    # An agent's degree of autonomy (AEP §15). A Class 3 agent may act only towards an endorsed outcome.
    agent_class: AgentClass = 1

    @property
    def hash(self) -> str:
        """
        Returns the hash used to derive the XPID (KIA §6.2). Any new field must be omitted when it is unset.
        """
        return sha256_hex(canonical.encode(self))
