"""The report's lists of parties, and of the authority that each has granted."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime

from attestation.audit.report.spool import Capped
from attestation.audit.report.text import Names, counted, time_of
from attestation.audit.view.directory import Directory
from attestation.encoding import dids, jose, times
from attestation.records import events
from attestation.records.aps import standing
from attestation.records.aps.claims import Spend
from attestation.records.aps.delegation import Bounded, Delegation
from attestation.records.governance.facts import show_spend
from attestation.records.governance.grant import Terms
from attestation.records.governance.mandate import Mandate, PresentedMandate
from attestation.records.governance.party import Role
from attestation.records.governance.standing_instruction import Bound, StandingInstruction
from attestation.records.log.header import Header
from attestation.rules import facts

# The most that the report follows, and the most rows of each table.
MAX_GRANTS, MAX_ROWS = 20_000, 500
ROLES = {Role.HUMAN_PRINCIPAL: "Human", Role.GEC: "Another kernel"}


@dataclass
class Actor:
    """A registered party, or an identity of the Agent Passport System."""

    id: str
    roles: list[str] = field(default_factory=list)
    owner: str | None = None
    status: str = ""
    has_standing: bool = False


@dataclass
class Grant:
    """A standing instruction, a mandate or a delegation."""

    kind: str
    id: str
    log_index: int
    so_id: str | None
    grantor: str
    holder: str
    terms: str
    expires: datetime
    parent: str | None = None
    # The standing instruction that a root mandate was issued on.
    instruction: str | None = None
    budget: Bounded | None = None
    spent: int = 0
    reserved: int = 0
    status: str = ""
    is_revoked: bool = False
    children: list["Grant"] = field(default_factory=list)

    def money(self, amount: int | str) -> str:
        return show_spend(int(amount), self.budget.unit if self.budget else "")


class Authority:
    def __init__(self, directory: Directory, names: Names) -> None:
        self._directory, self._names = directory, names
        self.actors: Capped[Actor] = Capped(MAX_ROWS)
        self.grants: dict[str, Grant] = {}
        self.not_followed = 0
        self._actors: dict[str, Actor] = {}

    def note(self, header: Header, event: events.Event, *, is_selected: bool) -> None:
        """Follows an entry. `is_selected` says whether the report covers the entry's object."""
        self._note_actors(header, event)
        self._note_changes(header.log_index, event, header.mandate_id)
        match event:
            case events.InstructionGiven():
                self._add(self._of_instruction(header, event.instruction))
            case events.MandateBound() if is_selected:
                self._add(self._of_mandate(header, PresentedMandate.recorded(event.mandate_jwt).claims))
            case events.DelegationRegistered() if is_selected:
                self._add(self._of_delegation(header, event.delegation))
            case events.GecTransitioned() if event.dossier and is_selected:
                for each in event.dossier.mandates:
                    self._add_carried(
                        self._of_mandate(header, each.claims), bool(each.revocation), each.suspended
                    )
                for carried in event.dossier.delegations:
                    grant = self._of_delegation(header, carried.record)
                    grant.spent = int(carried.spent)
                    self._add_carried(grant, bool(carried.revoked_at), carried.suspended)
            case events.CallDecided() if event.decoded.claims.verdict == "allow":
                self._charge(event.receipt.delegation_ref, event.decoded.claims.spend, reserved=1, spent=0)
            case events.CallSettled():
                ended = event.decoded.claims
                is_spent = ended.settlement == "settled"
                self._charge(event.receipt.delegation_ref, ended.spend, reserved=-1, spent=is_spent)

    def is_agent(self, name: str) -> bool:
        """Returns whether the package shows that this party or identity is an agent."""
        actor = self._actors.get(self._directory.name_of(name)) or self._actors.get(name)
        return bool(actor and actor.roles and all(each.startswith("Agent") for each in actor.roles))

    def named(self) -> list[tuple[str, list[Actor]]]:
        """Returns the actors by name. An agent that is both a party and a passport has one name."""
        found: dict[str, list[Actor]] = {}
        for actor in self.actors.shown:
            found.setdefault(self._names.of(actor.id), []).append(actor)
        return sorted(found.items())

    def arranged(self) -> tuple[Capped[tuple[int, Grant]], Capped[list[Grant]]]:
        """Returns the trees as rows with their depths, and the routine mandates grouped by their terms."""
        trees, groups = Capped[tuple[int, Grant]](MAX_ROWS), dict[object, list[Grant]]()
        roots = [each for each in self.grants.values() if each.parent not in self.grants]
        for root in sorted(roots, key=lambda each: each.kind == "Mandate"):
            if root.kind == "Mandate" and not (root.children or root.status or root.parent):
                groups.setdefault((root.grantor, root.holder, root.terms, root.instruction), []).append(root)
                continue
            for row in _walk(root):
                trees.add(row)
        return trees, Capped(MAX_ROWS, list(groups.values())[:MAX_ROWS], len(groups))

    def _note_actors(self, header: Header, event: events.Event) -> None:
        match event:
            case events.PartyRegistered(party=party):
                roles = [ROLES.get(each, each.replace("_", " ").capitalize()) for each in party.roles]
                self._actor(party.party_id).roles = roles
            case events.PartyRevoked():
                self._actor(event.party_id).status = f"Revoked at entry {header.log_index}"
            case events.PassportRegistered():
                actor = self._actor(event.did)
                actor.roles, actor.owner = actor.roles or ["Agent with a passport"], event.owner
            case events.StandingRecorded():
                given = jose.parse(event.signed_standing, standing.WHAT).read(standing.Standing)
                self._note_standing(header, event.did, given)
            case events.IdentityTransferred(identity=carried):
                actor = self._actor(event.did)
                if carried.passport_expires_at:
                    actor.roles, actor.owner = actor.roles or ["Agent with a passport"], carried.owner
                if carried.standing and not actor.has_standing:
                    self._note_standing(header, event.did, carried.standing)

    def _note_standing(self, header: Header, did: str, given: standing.Standing) -> None:
        actor = self._actor(did)
        actor.status, actor.has_standing = f"Barred at entry {header.log_index}" if given.barred else "", True
        if given.root_for:
            self._names.roots[did] = given.root_for
            actor.roles = [f"Issues delegations for {given.root_for}"]
        elif principal := self._names.roots.pop(did, None):
            actor.roles = [f"Issued delegations for {principal} until entry {header.log_index}"]

    def _actor(self, name: str) -> Actor:
        actor = self._actors.get(name) or Actor(name)
        if name not in self._actors and self.actors.add(actor):
            self._actors[name] = actor
        return actor

    def _note_changes(self, index: int, event: events.Event, mandate_id: str | None) -> None:
        match event:
            case events.MandateRevoked():
                self._revoke(event.revoked_jti, index)
            case events.DelegationRevoked():
                self._revoke(event.delegation_id, index)
            case events.InstructionRevoked():
                self._revoke(event.instruction_id, index)
            case events.MandateReinstated() | events.DelegationReinstated() | events.InstructionReinstated():
                name = getattr(event, "delegation_id", None) or getattr(event, "instruction_id", mandate_id)
                if grant := self.grants.get(str(name)):
                    grant.status = f"Reinstated at entry {index}"
            case events.LogRestored():
                for grant in (each for each in self.grants.values() if not each.is_revoked):
                    grant.status = f"Suspended by the restore at entry {index}"

    def _revoke(self, name: str, index: int) -> None:
        for depth, grant in _walk(self.grants[name]) if name in self.grants else ():
            if not grant.is_revoked:
                grant.is_revoked = True
                grant.status = f"Revoked {'with its parent ' * (depth > 0)}at entry {index}"

    def _charge(self, name: str | None, spend: Spend | None, *, reserved: int, spent: int) -> None:
        """Charges a call to its delegation and to each one above it, as the kernel does."""
        chain = self._directory.chains.get(name or "")
        for grant in filter(None, map(self.grants.get, chain.ids if chain else ())):
            if spend and grant.budget:
                grant.reserved += reserved * int(spend.amount)
                grant.spent += spent * int(spend.amount)

    def _add_carried(self, grant: Grant, is_revoked: bool, is_suspended: bool) -> None:
        status = "Revoked" if is_revoked else "Suspended" if is_suspended else "Given"
        grant.status, grant.is_revoked = f"{status} before the transfer", is_revoked
        self._add(grant)

    def _add(self, grant: Grant) -> None:
        if len(self.grants) >= MAX_GRANTS:
            self.not_followed += 1
            return
        # An object that returns from another kernel brings its mandates again.
        self.grants[grant.id] = grant
        if parent := self.grants.get(grant.parent or ""):
            parent.children.append(grant)

    def _of_mandate(self, header: Header, claims: Mandate) -> Grant:
        steps, chain = claims.delegation_chain or (), self._directory.chains.get(claims.jti)
        parent = claims.parent_mandate_id
        grantor = steps[-2].recipient_id if parent and len(steps) > 1 else claims.human_principal_id
        instruction = chain.ids[0] if chain and not parent and chain.ids[0] != claims.jti else None
        about = header.log_index, header.so_id, grantor, claims.sub, _show_terms(claims), time_of(claims.exp)
        return Grant("Mandate", claims.jti, *about, parent, instruction)

    def _of_instruction(self, header: Header, given: StandingInstruction) -> Grant:
        display = self._directory.display_of(given.so_type_id)

        def limit(name: str, bound: Bound) -> str:
            def show(value: object) -> str:
                return next(facts.of_fields(display, {name: value}, {name: value})).text or str(value)

            tests = [
                bound.min is not None and f"at least {show(bound.min)}",
                bound.max is not None and f"at most {show(bound.max)}",
                bound.one_of and f"one of {', '.join(map(show, bound.one_of))}",
                bound.prefix and f"starting with {bound.prefix}",
            ]
            return f"; {display.labels.get(name, name)} {' and '.join(str(each) for each in tests if each)}"

        terms = (
            f"create up to {counted(given.max_objects, 'object')} of the type "
            f"{self._names.of_type(given.so_type_id)}, and on each: {_show_terms(given.terms)}"
        ) + "".join(limit(*each) for each in given.bounds.items())
        about = header.log_index, None, given.iss, given.terms.sub, terms, time_of(given.exp)
        return Grant("Standing instruction", given.jti, *about)

    def _of_delegation(self, header: Header, given: Delegation) -> Grant:
        authority = given.authority
        terms = f"tools in {', '.join(authority.scope.grants) or 'no scope'}"
        return Grant(
            "Delegation",
            given.delegation_id,
            header.log_index,
            header.so_id,
            self._names.of(dids.normalise(given.issuer)),
            self._names.of(dids.normalise(given.subject)),
            f"{terms}, with effects up to {authority.reversibility.ceiling}",
            times.parse(authority.time.not_after),
            given.parent_delegation_id,
            budget=authority.spend if isinstance(authority.spend, Bounded) else None,
        )


def _show_terms(terms: Mandate | Terms) -> str:
    text = ", ".join(terms.cedar_actions) or "no transition"
    if terms.permitted_states is not None:
        text += f" in {', '.join(terms.permitted_states) or 'no state'}"
    return text + "; read attachments" * terms.zone_b_read + "; write attachments" * terms.zone_b_write


def _walk(root: Grant) -> Iterator[tuple[int, Grant]]:
    """Yields each grant of a tree with its depth, parents first."""
    waiting = [(0, root)]
    while waiting:
        yield (found := waiting.pop())
        waiting += [(found[0] + 1, child) for child in reversed(found[1].children)]
