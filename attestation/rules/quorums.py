"""
Approval by members of groups.

A request whose `approvers` is None needs one approval from its designation chain. Membership counts at the
time of the last approval, so the approval of someone who has left the group, or was revoked, is void.
So is an approval by someone whose keys have since been replaced, and any from before a restore of the log.
Two approvers who may be one person, by `sign_in/accounts.py`, never both count.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from attestation.errors import Denied, VerificationError
from attestation.records import events
from attestation.records.governance.human_decision import HumanDecision
from attestation.records.governance.quorum import Approvers, Quorum
from attestation.records.identity.sign_in import is_pseudonym
from attestation.rules import approvals
from attestation.rules.deny_codes import DenyCode
from attestation.rules.sign_in.accounts import Accounts
from attestation.rules.views import StateView

# These reasons ask for any human, and not for a particular one.
_ANY_HUMAN = ("AGENT_URGENCY", "ADVISORY:")
THE_CHAIN = Approvers((), True)


def approvers_for(reasons: Iterable[str], quorums: Mapping[str, Quorum]) -> Approvers | None:
    """Combines the quorums of a request's escalation reasons. The strictest for each group applies."""
    merged: dict[str, Quorum] = {}
    for each in quorums.values():
        other = merged.get(each.group, each)
        excluded = each.exclude_principal or other.exclude_principal
        merged[each.group] = Quorum(each.group, max(each.count, other.count), excluded)
    chain = any(name not in quorums and not name.startswith(_ANY_HUMAN) for name in reasons)
    return Approvers(tuple(merged[name] for name in sorted(merged)), chain) if merged else None


def check_covers(asked: Approvers | None, reasons: Collection[str], quorums: Mapping[str, Quorum]) -> None:
    """Checks that those who were asked are enough under the bundle that is in force now. Raises `Denied`."""
    needs_chain = any(not name.startswith(_ANY_HUMAN) for name in reasons)
    needed, asked = approvers_for(reasons, quorums) or Approvers((), needs_chain), asked or THE_CHAIN
    had = {each.group: each for each in asked.quorums}
    if needed.designation_chain > asked.designation_chain or not all(
        (own := had.get(each.group))
        and own.count >= each.count
        and own.exclude_principal >= each.exclude_principal
        for each in needed.quorums
    ):
        raise Denied(DenyCode.HEM_CONTEXT_CHANGED, "the policy now requires the approval of other people")


@dataclass(frozen=True)
class Tally:
    """An open escalation with the approvals that it has so far."""

    approvers: Approvers
    # Those in the designation chain who have been asked so far, starting with the principal.
    deciders: tuple[str, ...]
    # The approvals of those who are revoked or suspended are left out.
    approved_by: tuple[str, ...]
    # The current groups of each party.
    groups: Mapping[str, Collection[str]]
    accounts: Accounts = field(default_factory=lambda: Accounts({}, {}))

    @classmethod
    def of(
        cls, state: StateView, request: events.HemEscalated, chain_index: int, approved_by: Iterable[str]
    ) -> Self:
        """
        Returns the tally of an escalation.

        `chain_index` is the position in the designation chain of the human who is currently asked.
        """
        suspended = state.unconfirmed_parties.values()
        valid = tuple(each for each in approved_by if state.live_party(each) and each not in suspended)
        deciders = approvals.deciders(request, chain_index)
        return cls(
            request.approvers or THE_CHAIN, deciders, valid, state.controls.groups, state.sign_ins.accounts
        )

    @property
    def counted(self) -> tuple[str, ...]:
        """Returns the humans whose approvals still count."""
        return tuple(filter(self._surely_counts, self._distinct(list(self.approved_by))))

    def asks(self, human: str) -> bool:
        """Returns whether the human may see the request and refuse it."""
        groups = self.groups.get(human, ())
        return self._in_chain(human) or any(each.group in groups for each in self.approvers.quorums)

    def awaits(self, human: str) -> bool:
        """Returns whether the human is asked to approve now. `check_approval` explains any doubt."""
        # A change of membership can complete the approvals. Any of their signers may then confirm.
        return self._counts(human) and (human not in self.approved_by or self.is_complete_with(human))

    def check_approval(self, decision: HumanDecision) -> None:
        human = decision.principal_id
        if not self._counts(human):
            raise VerificationError(
                f"{human} may refuse this request, but is not one of those who can approve it"
            )
        if not self.awaits(human):
            raise VerificationError(f"{human} has already approved this request; it needs someone else")
        if unknown := self._doubt_about(human):
            raise VerificationError(
                f"this approval cannot be counted yet, because {unknown} may also be a person who signs in; "
                f"ask an operator to run `gec sign-in link` for {unknown}, or `gec sign-in no-account` if "
                f"{unknown} has no account at the provider, and then approve again"
            )
        if decision.facts_sha256 is None and self.approvers.count > 1:
            raise VerificationError(
                "the request needs several approvals, so each must sign the hash of its facts; "
                "list the escalation with a current client before you approve it"
            )

    def is_complete_with(self, human: str) -> bool:
        return not self.missing(human)

    def missing(self, *more: str) -> int:
        """Returns the number of approvals that the request would still need after those of `more`."""
        return self._lacking(self._distinct(list(dict.fromkeys((*self.approved_by, *more)))))

    def _lacking(self, humans: list[str]) -> int:
        lacks_chain = self.approvers.designation_chain and not any(map(self._in_chain, humans))
        return sum(each.count for each in self.approvers.quorums) - self._seated(humans) + lacks_chain

    def _doubt_about(self, human: str) -> str | None:
        """Returns the registered human whose unknown account keeps this approval from counting."""
        if not self._surely_counts(human):
            return self.deciders[0]
        unknown = next(filter(None, (self.accounts.unknown_of(human, each) for each in self.counted)), None)
        return unknown if unknown and not self.is_complete_with(human) else None

    def _distinct(self, humans: list[str]) -> list[str]:
        """Returns the humans who are known to be different people, chosen to need the fewest others."""
        registered = [each for each in humans if not is_pseudonym(each)]
        if len(registered) == len(humans):
            return humans
        known = [each for each in humans if is_pseudonym(each) or each in self.accounts.stated]
        return min(known, registered, key=self._lacking)

    def _seated(self, humans: list[str]) -> int:
        """Returns how many seats the humans can fill with one seat each (a maximum bipartite matching)."""
        seats = list(Counter({each: each.count for each in self.approvers.quorums}).elements())
        holders: dict[int, str] = {}

        def seat(human: str, tried: set[int]) -> bool:
            for number, quorum in enumerate(seats):
                if number not in tried and self._surely_fits(human, quorum):
                    tried.add(number)
                    if number not in holders or seat(holders[number], tried):
                        holders[number] = human
                        return True
            return False

        return sum(seat(each, set()) for each in humans)

    def _counts(self, human: str) -> bool:
        return self._counts_as_chain(human) or any(self._fits(human, each) for each in self.approvers.quorums)

    def _counts_as_chain(self, human: str) -> bool:
        return self.approvers.designation_chain and self._in_chain(human)

    def _surely_counts(self, human: str) -> bool:
        has_seat = any(self._surely_fits(human, each) for each in self.approvers.quorums)
        return has_seat or self._counts_as_chain(human)

    def _surely_fits(self, human: str, quorum: Quorum) -> bool:
        may_be_excluded = quorum.exclude_principal and self.accounts.unknown_of(human, self.deciders[0])
        return not may_be_excluded and self._fits(human, quorum)

    def _fits(self, human: str, quorum: Quorum) -> bool:
        excluded = quorum.exclude_principal and human == self.deciders[0]
        return not excluded and quorum.group in self.groups.get(human, ())

    def _in_chain(self, human: str) -> bool:
        return human in self.deciders
