"""Each case changes one thing in a valid log, and specifies the error with which the audit must reject it."""

import dataclasses
import uuid
from contextlib import closing
from datetime import timedelta
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance.client import Role, mandate_id
from appliance.client import session as session_module
from appliance.kernel.core.state import State
from attestation.audit import attestations
from attestation.encoding import canonical, dids
from attestation.encoding.keys import Jwk
from attestation.errors import FailedPrecondition, GecError, VerificationError
from attestation.records import events
from attestation.records.aps import claims, receipts
from attestation.records.aps.envelope import Envelope
from attestation.records.governance import human_decision, mandate
from attestation.records.governance.decision import Actor
from attestation.records.governance.transfer import Attestor
from attestation.records.identity.kia_revocation import KiaRevocation
from tests.support.escalations import NO_CANCELLING, rule
from tests.support.faults import patched
from tests.support.history import History, changed
from tests.support.outcomes import held
from tests.support.peers import BOOKING, introduce, kia, offering
from tests.support.prohibitions import prohibition
from tests.support.rig import ACTIONS, CANCEL, CHECK, REQUEST, SUSPEND, amend, grant, reasoning
from tests.support.tools import POLICY, ToolRig, with_gateway

STRANGER, ZEROS, UUID = Ed25519PrivateKey.generate(), "0" * 64, "01900000-0000-7000-8000-000000000000"


def transact_and_move(rig, peer):
    ptxn_id = introduce(rig, peer)[0].start_transaction(kia(peer), BOOKING).ptxn_id
    for each in peer, rig:
        each.agent.transactions.finish(ptxn_id, "COMPLETE")
    rig.principal.revoke_mandate(rig.principal.bind_mandate(rig.mandate(target := rig.booking())), "Stop")
    rig.operator.move_object(target.so_id, kia(peer))
    peer.operator.move_object(target.so_id, kia(rig))
    attached = rig.principal.attachments(target.so_id).attach("consent_record", b"yes")
    rig.kernel.backend.vault.remove(attached.attachment_id)
    with pytest.raises(FailedPrecondition, match="the object stays"):
        rig.operator.move_object(target.so_id, kia(peer))


@pytest.fixture(scope="module")
def story(make_rig, shop, tmp_path_factory):
    with (
        make_rig(lambda *given: offering()(given[0], with_gateway(shop)(*given))) as rig,
        make_rig(offering(), rig.folder.keys) as peer,
    ):
        transact_and_move(rig, peer)
        with closing(ToolRig(rig, shop)) as tools:
            tools.load(POLICY + rule("forbid", REQUEST), prohibitions=prohibition("1", CANCEL))
            _, root, session = rig.engage()
            rig.agent.mandates.delegate(root, grant())
            session.transition(CHECK)
            rig.principal.escalations.approve(held(session, REQUEST, reasoning()), constraints=NO_CANCELLING)
            session.close()
            (agent := tools.hire(budget=2000)).call()
            rig.principal.escalations.approve((call := agent.held()).hem_id)
            agent.call("pay", resume=call.call_id, amount=600)
            other, foreign = rig.engage(), agent.intent(kernel_id=ZEROS)
            log = History(rig, tmp_path_factory.mktemp("history"))
            assert log.judge(log.entries).manifests == 4
            yield SimpleNamespace(**locals(), signer=rig.kernel.backend.signer)


def manifests(s):
    log, (first, second, *_) = s.log, s.log.all(events.ManifestIssued)
    bundle, party = log.first(events.BundleUpdated), log.first(events.PartyRegistered)
    kernel = log.judge([first]).kernel
    operator, at = s.rig.key("operator"), first.header.occurred_at
    revocation = KiaRevocation(1, Jwk.of(operator.public_key()), "key", kernel.kernel_id, at, "Leaked")
    revoked = changed(party, event=events.KiaRevoked(revocation.sign(operator)))
    signed_once = replace(bundle.event.bundle, signatures=bundle.event.bundle.signatures[:1])
    yield "expected a manifest", log.instead(first)
    yield "expected a manifest", log.instead(second)
    yield "labelled as level 3", log.changing(party, {"signature_label": "L3-kernel-signed"})
    yield "is stale", log.changing(party, {"occurred_at": at + timedelta(days=2)})
    yield "needs 2 publishers", log.changing(bundle, bundle=signed_once)
    yield "not newer than", [*log.entries, bundle]
    yield "belongs to another kernel", log.changing(second, {"kernel_id": ZEROS})
    yield "is revoked since", [first, revoked, first]
    yield "does not link to the one before", log.instead(second, second, second)
    yield "does not specify the policy bundle", log.instead(bundle)


def registry(s):
    log, tier_1 = s.log, s.log.all(events.BundleUpdated)[-1]
    principal = log.first(events.PartyRegistered, lambda each: each.party.party_id == "principal")
    declared = log.first(events.TypeRegistered)
    elsewhere = replace(declared.event.declaration, cedar_policy_set_uri="urn:another")
    unruled = [each for each in log.entries[1:] if not isinstance(each.event, events.BundleUpdated)]
    alone = replace(tier_1.event.bundle, countersignatures=())
    yield "countersignatures of an operator", log.changing(tier_1, bundle=alone)
    yield (
        "in the role HUMAN_PRINCIPAL",
        log.changing(principal, party=replace(principal.event.party, roles=(Role.AGENT,))),
    )
    yield "no policy set for the object's type", log.changing(declared, declaration=elsewhere)
    yield (
        "must start in the state INQUIRY",
        log.changing(log.first(events.SoCreated), initial_state="CONFIRMED"),
    )
    yield (
        "no policy bundle was in force",
        [log.entries[0], *(each for each in unruled if not isinstance(each.event, events.ManifestIssued))],
    )


def mandates(s):
    log, principal = s.log, s.rig.key("principal")
    root, child = (each for each in log.all(events.MandateBound) if each.header.so_id == s.session.so_id)

    def bound(entry, key, typ=mandate.TYP, **more):
        return log.changing(entry, mandate_jwt=amend(entry.event.mandate_jwt, key, typ, **more))

    jti = log.first(events.PeerAuthorized).header.mandate_id
    peering = log.first(events.MandateBound, lambda each: mandate_id(each.mandate_jwt) == jti)
    stolen = {"jwk": canonical.to_object(Jwk.of(STRANGER.public_key()))}
    yield "MJWT_PRINCIPAL_MISMATCH", bound(root, principal, "JWT", human_principal_id="operator")
    yield "MJWT_SIGNATURE_INVALID", bound(child, STRANGER)
    yield "AGENT_NOT_REGISTERED", bound(child, s.signer, cnf=stolen)
    yield "delegation_chain is not", bound(child, s.signer, jti=UUID)
    yield "MANDATE_SCOPE", bound(peering, principal, "JWT", cedar_actions=ACTIONS)


def decisions(s):
    log, moved, intent = s.log, s.log.first(events.StateTransitioned), s.log.first(events.IntentSubmitted)
    told = moved.event.decision.context

    def deciding(**more):
        return log.changing(moved, decision=replace(moved.event.decision, **more))

    yield "signed no intent", log.instead(intent)
    yield "IDP_DUPLICATE", log.instead(intent, intent, intent)
    yield "than its session", log.changing(intent, {"mandate_id": mandate_id(s.other[1])})
    yield (
        "not the one that the agent signed",
        log.changing(intent, idp=intent.event.idp | {"step_sequence": 9}),
    )
    yield "another actor", deciding(principal=Actor("Agent", "sub-agent"))
    yield "another action or object", log.changing(moved, {"so_id": s.other[0].so_id})
    yield "another action than the entry", deciding(action=REQUEST)
    yield "does not match its kind", deciding(context={name: told[name] for name in told if name != "idp"})
    yield "Zone A update differs", deciding(context=told | {"zone_a_update": {"supplier_id": "another"}})
    yield "after the Session Block", [*log.entries, log.all(events.XpidDerived)[1]]


def approvals(s):
    log, asked, answer = s.log, s.log.first(events.HemEscalated), s.log.first(events.HemResolved)
    long = NO_CANCELLING * 1000
    signed = amend(
        answer.event.principal_signature, s.rig.key("principal"), human_decision.TYP, constraints=long
    )
    yield "no human approved", log.changing(log.first(events.StateTransitioned), hem_id=asked.event.hem_id)
    yield "does not show the human the policy's rationale", log.changing(asked, trigger_detail=())
    yield (
        "escalation belongs to another object",
        log.changing(answer, {"so_id": log.first(events.SoCreated).header.so_id}),
    )
    yield "not those that the human signed", log.changing(answer, constraints=None)
    yield "constraints have at most", log.changing(answer, constraints=long, principal_signature=signed)
    yield "no human decided", log.changing(answer, resolution="TIMED_OUT", constraints=None)
    yield "not among the humans", log.changing(answer, principal_id="operator")
    elsewhere = mandate_id(log.first(events.MandateBound).event.mandate_jwt)
    yield "does not act under", log.changing(asked, widest_mandate_id=elsewhere)


def transactions(s):
    log, issued = s.log, s.log.first(events.PtxnIssued)
    revoked = changed(log.first(events.MandateRevoked), revoked_jti=issued.header.mandate_id)
    yield "the peer or transaction class", log.changing(log.first(events.PeerAuthorized), peer_kia=kia(s.rig))
    yield "not authorized for this transaction", log.changing(issued, handshake_id=UUID)
    yield "MANDATE_REVOKED", log.instead(issued, revoked, issued)
    attested, discovered = log.first(events.PeerAttested), log.first(events.ResourceDiscovered)
    yield "does not match the handshake", log.changing(attested, handshake_id=UUID)
    yield "does not match the handshake", log.changing(attested, responding_nonce_sha256=ZEROS)
    yield "had not discovered", log.instead(discovered)
    yield "cites no ACD Record", log.changing(discovered, regulated_provider=True)
    yield (
        "PEER_TIMED_OUT",
        log.changing(log.first(events.PeerAuthorized), timeout_at=attested.header.occurred_at),
    )
    yield "PEER_TIMED_OUT", log.changing(attested, timeout_at=attested.header.occurred_at)
    yield "PEER_TIMED_OUT", log.changing(issued, timeout_at=issued.header.occurred_at)
    yield "signature", log.changing(issued, responding_key=Jwk.of(STRANGER.public_key()))
    yield (
        "not that of the transaction",
        log.changing(log.first(events.PeerCompleted), responding_gec_countersignature=""),
    )


def moves(s):
    log, (left, back) = s.log, s.log.all(events.GecTransitioned)
    dossier, outgoing, incoming = back.event.dossier, left.event.outgoing, left.event.incoming

    def arriving(**more):
        deed = replace(back.event.deed, dossier_sha256=(other := replace(dossier, **more)).hash)
        return log.changing(
            back,
            deed=deed,
            dossier=other,
            outgoing=Attestor.of(deed, "outgoing", incoming.certificate, s.peer.kernel.backend.signer),
            incoming=Attestor.of(deed, "incoming", outgoing.certificate, s.signer),
        )

    yield "not frozen for this transfer", log.instead(log.first(events.TransferInitiated))
    yield "not frozen for this transfer", log.changing(log.first(events.TransferAborted), transition_id=UUID)
    yield "incoming signature is not from", log.changing(left, incoming=outgoing)
    yield (
        "outgoing kernel's transfer record",
        log.changing(left, outgoing=replace(outgoing, signature=back.event.outgoing.signature)),
    )
    yield "for another object or another log", log.changing(left, {"so_id": s.other[0].so_id})
    yield "under another policy bundle", arriving(needs=replace(dossier.needs, cap_profile_hash=ZEROS))
    yield "was revoked or different here", arriving(mandates=(replace(dossier.mandates[0], revocation=None),))
    yield "arrives without the withdrawal", arriving(withdrawn_consents=("urn:consent:other",))
    root = s.rig.log.state.aps.holders[s.tools.root].carried
    yield "without all that is known", arriving(needs=replace(dossier.needs, identities=(root,)))
    yield "belongs to another identity", arriving(needs=replace(dossier.needs, identities=(root, root)))
    initiated, revoked = log.first(events.TransferInitiated), log.first(events.MandateRevoked)
    stated = initiated.event.dossier
    other_keys = replace(stated, needs=replace(stated.needs, party_keys={"principal": (ZEROS,)}))
    yield "has other keys at the two kernels", log.changing(initiated, dossier=other_keys)
    dismissed = changed(
        revoked, {"request": initiated.header.request}, event=events.PartyRevoked("agent", "Left")
    )
    yield "does not list as revoked", log.instead(revoked, dismissed)


def identities(s):
    log, passport = s.log, s.log.first(events.PassportRegistered)
    delegated = log.first(events.DelegationRegistered)
    closed = changed(delegated, event=events.PhaseTransitioned("ACTIVE", "OPERATIONALLY_COMPLETE", None))
    yield "differs from the signed document", log.changing(passport, owner="another")
    yield "has no passport here", log.instead(passport)
    yield "delegation was already registered", log.instead(delegated, delegated, delegated)
    yield "should have been denied", log.instead(delegated, closed, delegated)[: closed.header.log_index + 2]


def calls(s):
    log, intent, ended = s.log, s.log.first(events.CallIntended), s.log.first(events.CallEnded)
    decided, bounded = log.first(events.CallDecided), log.first(events.CallBounded)
    asked = log.first(events.HemEscalated, lambda each: each.call)

    def restated(entry, key=s.signer, about=None, **more):
        old = receipts.read(entry.event.receipt, claims.Claims)
        place = about or old.references, old.envelope.issued_at, old.envelope.prev
        body = receipts.body(replace(old.claims, **more), dids.did_of(key.public_key()), *place)
        return log.changing(entry, receipt=Envelope.sign(body, key))

    of = bounded.event.receipt
    another_action = receipts.References(of.subject_agent, ZEROS, of.delegation_ref, of.decision_ref)
    yield "signature", log.changing(intent, receipt=replace(intent.event.receipt, sig="0" * 128))
    yield (
        "made for another kernel",
        log.changing(intent, receipt=canonical.convert(s.foreign, Envelope, "it")),
    )
    yield "not that of the delegation's subject", log.changing(intent, {"agent_id": s.tools.root})
    yield "delegation belongs to another object", log.changing(intent, {"so_id": s.session.so_id})
    yield "does not follow the one before", log.instead(intent)
    yield "not the kernel's own", restated(decided, STRANGER)
    yield "does not match the decision in the entry", log.changing(decided, decision=None)
    yield "about a different action", restated(bounded, about=another_action)
    yield "the authority in the receipt differs", restated(bounded, chain=())
    yield "an approval that the call cannot use", restated(decided, hem_id=UUID)
    yield "has ended already", log.instead(ended, ended, ended)
    yield "does not show the human", log.changing(asked, call=asked.event.call | {"spend": 1})
    yield (
        "approval is not the one that the call resumes",
        restated(log.all(events.CallDecided)[-1], hem_id=UUID),
    )


@pytest.mark.parametrize(
    "cases", [manifests, registry, mandates, decisions, approvals, transactions, moves, identities, calls]
)
def test_the_audit_refuses_each_false_history(story, cases):
    def refusal(entries):
        try:
            story.log.judge(entries)
        except GecError as error:
            return str(error)
        return "it passes"

    assert [(words, said) for words, entries in cases(story) if words not in (said := refusal(entries))] == []


def test_nothing_but_a_recovery_record_follows_a_manifest_from_another_tpm(story):
    second = story.log.all(events.ManifestIssued)[1]
    with patched(attestations, "tpm_id", id):
        found = story.log.judge(story.log.entries[: second.header.log_index + 1])
        with pytest.raises(VerificationError, match="no recovery record follows"):
            story.log.judge(story.log.entries[: second.header.log_index + 2])
    with pytest.raises(VerificationError, match="no recovery record follows"):
        found.finish(story.rig.log.chain.checkpoint, None)


def test_no_entry_that_grants_comes_after_the_certificates_end(story):
    first, second, *_ = story.log.entries
    kernel = story.log.judge([first]).kernel
    ending = dataclasses.replace(
        kernel, certificate=replace(kernel.certificate, not_after=second.header.occurred_at)
    )
    with (
        patched(attestations, "appraise_kernel", lambda *_: ending),
        pytest.raises(VerificationError, match="certificate is valid from"),
    ):
        story.log.judge([first, second])


def test_the_audit_refuses_a_response_without_a_designation_or_an_attestation(story, tmp_path):
    log = History(story.peer, tmp_path)
    with pytest.raises(VerificationError, match="had not designated"):
        log.judge(log.instead(log.all(events.SessionDesignated)[-1]))
    with pytest.raises(VerificationError, match="does not match the handshake"):
        log.judge(log.instead(log.first(events.PeerAttested)))


def test_an_intent_id_stays_used_when_its_object_leaves_and_comes_back(story, tmp_path):
    rig, (target, mandate, session), same = story.rig, story.rig.engage(), uuid.uuid4()
    story.peer.operator.load_policy(
        canonical.encode(story.log.all(events.BundleUpdated)[-1].event.bundle).decode()
    )
    with patched(session_module, "uuid", SimpleNamespace(uuid4=lambda: same)):
        session.transition(CHECK)
        rig.operator.move_object(target.so_id, kia(story.peer))
        story.peer.operator.move_object(target.so_id, kia(rig))
        with patched(State, "has_intent", lambda *_: False):
            rig.agent.open_session(mandate).transition(SUSPEND, reasoning())
    with pytest.raises(VerificationError, match="IDP_DUPLICATE"):
        rig.audit(tmp_path / "audit")
