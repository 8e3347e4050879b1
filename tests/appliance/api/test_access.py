"""Tests each gRPC method and HTTPS route against its row in docs/access.md."""

import json
import re
import secrets
import uuid
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import grpc
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from google.protobuf import json_format
from google.protobuf.message_factory import GetMessageClass

from appliance import examples
from appliance.api.http import application
from appliance.client import Gateway, Role, aps, connection
from appliance.client.party_keys import PartyKeys
from appliance.telemetry.metrics import Metrics
from appliance.wire import (
    agent_pb2,
    audit_pb2,
    backup_pb2,
    clock_pb2,
    collateral_pb2,
    escalation_pb2,
    governance_pb2,
    lookup_pb2,
    move_pb2,
    passport_pb2,
    peer_pb2,
    registry_pb2,
    sign_in_pb2,
    transaction_pb2,
)
from appliance.wire import mcp_binding as binding
from appliance.wire.routes import method_path
from attestation.encoding import canonical, ids, keys
from attestation.errors import AlreadyExists, Denied, Forbidden, NotFound, Unauthenticated
from attestation.records import events
from attestation.records.exchange import acd
from attestation.records.governance.proof import METADATA_KEY
from attestation.records.identity.kia_revocation import KiaRevocation
from tests.support.consent import consent
from tests.support.faults import patched
from tests.support.manual import DOCS
from tests.support.methods import METHODS
from tests.support.peers import BOOKING, introduce, kia, offering, siblings
from tests.support.rig import CHECK, SUSPEND, grant
from tests.support.scene import ACTORS, HOUR, ROLES, Scene
from tests.support.tools import CATALOGUE, POLICY, ToolRig, with_gateway

ROWS = re.findall(r"^\| (`.*) \| (.*) \|$", (DOCS / "access.md").read_text(), re.M)
WHO = {name: who for names, who in ROWS for name in re.findall(r"`([^`]+)`", names)}
GROUPS = {
    "party": tuple(ROLES),
    "human": ("principal", "other-principal"),
    "agent": ("holder", "other-agent"),
    # Serving a peer needs a complete handshake or transfer, so these methods have their own test.
    "peer": (),
}
CONSOLE_METHODS = (
    "GetDisplayNames",
    *("GetCaller", "GetStatus", "ListTypes", "ListEscalations", "ListInbox", "GetEscalation", "Decide"),
    *("ListObjects", "GetObject", "ReadStream", "QueryGraph"),
    *("SearchObjects", "DescribeObject", "ListAuthority"),
    *("ListAgents", "GetAgent", "ListAgentAuthority", "ListAgentDecisions", "Pause", "Resume"),
    *("ListGivenInstructions", "ListInstructionTypes", "GiveInstruction", "RevokeInstruction"),
    *("ReinstateInstruction",),
    *("RevokeMandate", "ListDelegations", "RevokeDelegation", "ReadCallContent"),
)
REFUSALS = "PERMISSION_DENIED", "NOT_FOUND"
NONCE, UUID7 = "ab" * 32, "01a2a951-f4e9-7ae3-ab0b-e6593f5f4aec"


def new_key():
    return Ed25519PrivateKey.generate().public_key()


def own_kia(client):
    return ids.kia_urn(keys.fingerprint(client._key.public_key()))


def suspended(scene):
    if not scene.session._step:
        scene.session.transition(SUSPEND)
    return scene.so_id


def revocation(scene):
    root, manifest = (
        scene.rig.key("operator"),
        next(iter(sorted(scene.rig.log.state.manifests, key=scene.rig.log.state.manifests.get))),
    )
    fields = 1, keys.Jwk.of(root.public_key()), "manifest", manifest, scene.rig.now(), scene.tag
    return KiaRevocation(*fields).sign(root)


def next_bundle(scene):
    serial = scene.rig.log.state.require_policy().profile.serial + 1
    return scene.rig.bundle(serial, RULES, tools=TOOLS, rationales={"costly": "It is much money"})


def terms_of(scene):
    return json.dumps(
        scene.rig.log.state.peerings[scene.rig.log.state.ptxn_ids[scene.ptxn_id]].issued.ptr,
        default=canonical.to_object,
    )


def rotation(scene, client, actor):
    """Requests a key rotation. Only the identity itself holds the key that the rotation specifies."""
    if actor == "identity":
        scene.signer = Ed25519PrivateKey.generate()
    named = scene.signer.public_key() if actor == "identity" else new_key()
    client.passports.rotate(aps.sign_rotation(scene.key("identity"), named, overlap=HOUR))


def key_removal(scene, client, actor):
    """Requests the removal of the actor's spare key, or of a principal's if the actor is no party."""
    owner, spare = actor if actor in ROLES else "principal", Ed25519PrivateKey.generate()
    scene.client(owner).keys.add(spare)
    client.keys.remove(keys.fingerprint(spare.public_key()), "Lost", party_id=scene.name(owner))


def key_replacement(scene, client, _):
    human, key, name = scene.client("other-principal"), Ed25519PrivateKey.generate(), secrets.token_hex(4)
    scene.rig.operator.register_party(name, new_key(), [Role.AGENT])
    request = PartyKeys(human._connection, key, str).request(name, lost="Lost")
    about = request, name, keys.fingerprint(key.public_key())
    client.keys.replace(*about, human.keys.approve_replacement(*about))


def group_removal(scene, client, _):
    with suppress(AlreadyExists):
        scene.rig.operator.groups.add(scene.tag, "auditor")
    client.groups.remove(scene.tag, "auditor")


def holder(scene):
    assert scene.mandate
    return scene.name("holder")


def consent_withdrawal(scene, client, _):
    terms = grant(lifetime=HOUR, consent_scope=(given := consent()))
    scene.client("principal").mandates.issue(scene.target, terms)
    client.mandates.withdraw_consent(given.consent_reference)


def resumption(scene, client, _):
    assert scene.mandate
    with suppress(AlreadyExists):
        scene.client("principal").pauses.pause(scene.name("holder"), "Stop")
    client.pauses.resume(scene.name("holder"), "Go on")


RULES = f"""{POLICY}
@id("tidy") permit (principal, action == Action::"soos:zone_b:detach", resource);
@id("create") permit (principal, action == Action::"soos:object:create", resource);"""
TOOLS = CATALOGUE | {"pay": CATALOGUE["pay"] | {"retention_days": 1}}
# Each function takes the scene, the actor's client and the actor's name.
CALLS = {
    "RegisterParty": lambda s, c, _: c.register_party(secrets.token_hex(4), new_key(), [Role.AGENT]),
    "RevokeParty": lambda s, c, _: (s.key("gec"), c.revoke_party(s.name("gec"), "Gone")),
    "ListUnconfirmedParties": lambda s, c, _: c.list_unconfirmed_parties(),
    "ConfirmParty": lambda s, c, _: c.confirm_party("agent"),
    "ListParties": lambda s, c, _: c.list_parties(),
    "AddPartyKey": lambda s, c, _: c.keys.add(Ed25519PrivateKey.generate()),
    "RemovePartyKey": key_removal,
    "ReplacePartyKey": key_replacement,
    "SignOut": lambda *_: sign_in_pb2.SignOutRequest(),
    "GetDisplayNames": lambda *_: sign_in_pb2.GetDisplayNamesRequest(),
    "SetSignInProvider": lambda s, c, _: c.sign_in.disable(),
    "ListPeople": lambda s, c, _: c.sign_in.list(),
    "LinkPerson": lambda s, c, _: c.sign_in.link("subject", "principal"),
    "EndSignIns": lambda s, c, _: c.sign_in.end("principal"),
    "AddGroupMember": lambda s, c, _: c.groups.add(s.tag, "auditor"),
    "RemoveGroupMember": group_removal,
    "ListGroups": lambda s, c, _: c.groups.list(),
    "Pause": lambda s, c, _: (s.mandate, c.pauses.pause(s.name("holder"), "Stop")),
    "Resume": resumption,
    "ListPauses": lambda s, c, _: c.pauses.list(),
    "ListAgents": lambda *_: agent_pb2.ListAgentsRequest(),
    "GetAgent": lambda s, *_: agent_pb2.GetAgentRequest(agent=holder(s)),
    "ListAgentAuthority": lambda s, *_: agent_pb2.ListAgentAuthorityRequest(agent=holder(s)),
    "ListAgentDecisions": lambda s, *_: agent_pb2.ListAgentDecisionsRequest(agent=holder(s)),
    "ListGivenInstructions": lambda *_: agent_pb2.ListGivenInstructionsRequest(),
    "ListInstructionTypes": lambda *_: agent_pb2.ListInstructionTypesRequest(),
    "GiveInstruction": lambda s, c, _: s.instruct(c),
    "UseInstruction": lambda s, c, _: c.instructions.create_object(s.instruction_id, examples.SAMPLE_BOOKING),
    "RevokeInstruction": lambda s, c, _: c.instructions.revoke(s.instruction_id, "Enough"),
    "ReinstateInstruction": lambda s, c, _: c.instructions.reinstate(s.instruction_id),
    "ListInstructions": lambda s, c, _: c.instructions.list(),
    "SetAuthorities": lambda s, c, _: (
        s.target,
        c.set_authorities(s.name("principal"), examples.BOOKING_TYPE_ID, []),
    ),
    "LoadPolicy": lambda s, c, _: c.load_policy(next_bundle(s)),
    "RegisterType": lambda s, c, _: c.register_type(examples.BOOKING_TYPE.replace("booking-object", s.tag)),
    "SubmitRevocation": lambda s, c, _: c.submit_revocation(revocation(s)),
    "DesignateSession": lambda s, c, _: c.designate_session(s.session.session_id),
    "GetStatus": lambda s, c, _: c.get_status(),
    "SendTestNotification": lambda s, c, _: c.send_test_notification(),
    "DescribeHardware": lambda *_: collateral_pb2.DescribeHardwareRequest(),
    "ConfirmClock": lambda *_: clock_pb2.ConfirmClockRequest(reason="A test"),
    "DeliverCollateral": lambda *_: collateral_pb2.DeliverCollateralRequest(),
    "MoveObject": lambda s, c, _: c.move_object(s.so_id, kia(s.peer)),
    "RecordStanding": lambda s, c, _: c.passports.record_standing(aps.did_of(new_key())),
    "SetCredential": lambda s, c, _: c.upstreams.set_credential("shop", "Bearer x"),
    "ListUpstreamTools": lambda s, c, _: c.upstreams.tools("shop"),
    "RequestCertificate": lambda s, c, _: c.web_certificate.request(),
    "InstallCertificate": lambda s, c, _: c.web_certificate.install(b""),
    "RemoveCertificate": lambda s, c, _: c.web_certificate.remove(),
    "GetCaller": lambda *_: registry_pb2.GetCallerRequest(),
    "ListTypes": lambda s, c, _: c.list_types(),
    "DerivePtxnId": lambda s, c, _: transaction_pb2.DerivePtxnIdRequest(
        initiating_kia=kia(s.rig),
        responding_kia=kia(s.peer),
        initiated_at="2026-01-01T00:00:00Z",
        initiating_nonce=NONCE,
        responding_nonce=NONCE,
    ),
    "CreateObject": lambda s, c, _: c.create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING),
    "ListObjects": lambda s, c, _: list(c.list_objects()),
    "ListEscalations": lambda s, c, _: c.escalations.waiting(),
    "ListInbox": lambda *_: escalation_pb2.ListInboxRequest(),
    "GetEscalation": lambda s, c, _: c.escalations.get(s.hem_id),
    "BindMandate": lambda s, c, _: c.bind_mandate(s.new_mandate()),
    "IssueMandate": lambda s, c, a: c.mandates.issue(
        replace(s.target, human_principal_id=s.name(a)), grant(lifetime=HOUR)
    ),
    "RevokeMandate": lambda s, c, _: c.revoke_mandate(s.jti, "Enough"),
    "WithdrawConsent": consent_withdrawal,
    "ConfirmConsents": lambda s, c, _: c.mandates.confirm_consents(),
    "ReinstateMandate": lambda s, c, _: c.mandates.reinstate(s.jti),
    "EndorseOutcome": lambda s, c, _: c.mandates.endorse(
        s.jti, target_state="CONFIRMED", confidence=0.9, rationale="Why not"
    ),
    "Administer": lambda s, c, _: c.administer(suspended(s), "atp:booking:resume"),
    "AdvancePhase": lambda s, c, _: c.advance_phase(s.so_id, "ACTIVE"),
    "Decide": lambda s, c, _: c.escalations.approve(s.hem_id),
    "RegisterDelegation": lambda s, c, _: c.passports.delegate(s.new_delegation(), so_id=s.so_id),
    "OpenSession": lambda s, c, _: c.open_session(s.mandate),
    "Transition": lambda s, c, _: s.session_of(c).transition(CHECK),
    "Delegate": lambda s, c, _: c.mandates.delegate(s.mandate, grant()),
    "CloseSession": lambda s, c, _: s.session_of(c).close(),
    "AwaitOutcome": lambda s, c, _: s.session_of(c).wait(s.hem_id, timeout=0),
    "SetResponder": lambda s, c, _: c.transactions.set_responder("sales", s.session.session_id),
    "StartTransaction": lambda s, c, _: s.session_of(c).start_transaction(kia(s.peer), BOOKING),
    "FinishTransaction": lambda s, c, _: c.transactions.finish(s.ptxn_id, "FAILED"),
    "StreamTransitions": lambda *_: governance_pb2.StreamTransitionsRequest(),
    "Attach": lambda s, c, a: s.zone_b(c, a).attach("consent_record", b""),
    "ReadAttachment": lambda s, c, a: s.zone_b(c, a).read(s.attachment_id),
    "Detach": lambda s, c, a: s.zone_b(c, a).detach(s.attachment_id),
    "GetObject": lambda s, c, _: (s.mandate, c.get_object(s.so_id)),
    "QueryGraph": lambda s, c, _: (s.mandate, c.query_graph(s.so_id)),
    "ListAuthority": lambda s, c, _: (s.mandate, list(c.mandates.of_object(s.so_id))),
    "SearchObjects": lambda s, c, _: list(c.search_objects("a")),
    "DescribeObject": lambda s, c, _: (s.mandate, c._call(lookup_pb2.DescribeObjectRequest(so_id=s.so_id))),
    "LocateObject": lambda s, c, _: (s.mandate, c.locate_object(s.so_id)),
    "GetSession": lambda s, c, _: c.get_session(s.session.session_id),
    "GetTransaction": lambda s, c, _: c.transactions.get(s.ptxn_id),
    "ReadStream": lambda s, c, _: (s.mandate, c.read_stream(s.so_id)),
    "ListDelegations": lambda s, c, _: (s.mandate, s.delegation_id, c.passports.delegations(s.so_id)),
    "GetRevocation": lambda s, c, _: c.mandates.revocation(s.jti),
    "HoldSegment": lambda s, c, _: c.archive.hold(0, 1, NONCE, role="OPERATOR"),
    "GetArchiveStatus": lambda s, c, _: c.archive.status(),
    "TakeBackup": lambda *_: backup_pb2.TakeBackupRequest(),
    "ConfirmBackup": lambda s, c, _: c.backups.confirm_stored(NONCE),
    "ConfirmContent": lambda s, c, _: c.backups.confirm_content(s.so_id),
    "DiscardContent": lambda s, c, _: c.backups.discard_content(s.so_id),
    "GetLogHead": lambda s, c, _: audit_pb2.GetLogHeadRequest(),
    "ExportAudit": lambda s, c, _: audit_pb2.ExportAuditRequest(so_id=s.so_id),
    "QueryDisclosure": lambda s, c, _: c.inspections.disclosure(s.session.session_id),
    "QueryDisclosureHistory": lambda s, c, _: c.inspections.history(session=s.session.session_id),
    "ReadSession": lambda s, c, _: c.inspections.entries(s.session.session_id),
    "GetCapProfile": lambda s, c, _: c.inspections.cap_profile(s.rig.log.state.require_policy().hash),
    "ProveEntry": lambda s, c, _: c.inspections.proof(s.closed_entry),
    "RegisterPassport": lambda s, c, _: c.passports.register(s.identity.passport),
    "ResolveDid": lambda s, c, a: c.passports.resolve(s.identity.did),
    "RevokeDelegation": lambda s, c, _: c.passports.revoke(s.delegation_id, "Enough"),
    "GetCall": lambda s, c, _: c.passports.call(s.tool_call.call_id),
    "ReadCallContent": lambda s, c, _: passport_pb2.ReadCallContentRequest(call_id=s.held_call.call_id),
    "LodgeReceipt": lambda s, c, _: c.passports.contest(s.tool_call.receipts[1], "Unfair"),
    "RotateKey": rotation,
    "Greet": lambda s, c, _: peer_pb2.GreetRequest(
        initiating_kia=own_kia(c), handshake_id=str(uuid.uuid4()), initiating_nonce=NONCE
    ),
    "Propose": lambda s, c, _: peer_pb2.ProposeRequest(
        terms_json=terms_of(s), initiating_nonce=NONCE, responding_nonce=NONCE
    ),
    "Conclude": lambda s, c, _: peer_pb2.ConcludeRequest(ptxn_id=s.ptxn_id, outcome="FAILED"),
    "PresentSuccession": lambda s, c, _: peer_pb2.PresentSuccessionRequest(
        certificate=s.peer.folder.state.read_certificate()
    ),
    "CheckMove": lambda *_: move_pb2.CheckMoveRequest(),
    "ReceiveObject": lambda *_: move_pb2.ReceiveObjectRequest(transition_id=UUID7),
    "FetchDossier": lambda *_: move_pb2.FetchDossierRequest(transition_id=UUID7),
    "FetchContent": lambda *_: move_pb2.FetchContentRequest(transition_id=UUID7),
}
# An authorised caller of these methods is told that the scene does not meet their preconditions.
NOT_RIPE = (
    *("TakeBackup", "ConfirmBackup", "ConfirmContent", "DiscardContent"),
    *("SignOut", "SetSignInProvider", "LinkPerson", "EndSignIns"),
    "RequestCertificate",
    "InstallCertificate",
    "ConfirmClock",
    "HoldSegment",
    "ConfirmConsents",
    "ConfirmParty",
    "MoveObject",
    "ReinstateMandate",
    "ReinstateInstruction",
    "AdvancePhase",
    "DescribeHardware",
    "DeliverCollateral",
)
# Each repeat of these calls is evaluated and recorded again.
RECORDED_READS = (
    "ReadAttachment",
    "QueryDisclosure",
    "QueryDisclosureHistory",
    "ReadSession",
    "GetCapProfile",
    "ProveEntry",
    "ExportAudit",
)


@pytest.fixture(scope="module")
def stage(make_rig, shop, tmp_path_factory):
    apps, make_app = [], application.make_app
    with (
        make_rig(offering()) as peer,
        patched(application, "make_app", lambda *given: apps.append(make_app(*given)) or apps[-1]),
        make_rig(
            lambda *given: with_gateway(shop, url=shop.url, credential_header="Authorization")(
                None, offering()(*given)
            )
        ) as rig,
        closing(ToolRig(rig, shop)) as tools,
    ):
        tools.load(RULES, TOOLS)
        rig.operator.upstreams.set_credential("shop", "Bearer x")
        introduce(rig, peer)
        # Otherwise the unregistered callers of so many methods would exhaust the quota of recorded refusals.
        rig.ledger._refusals._per_minute = 10_000
        yield partial(Scene, tools, peer), rig, apps[0]
        rig.audit(tmp_path_factory.mktemp("access") / "audit")


@pytest.fixture(scope="module")
def crowd(stage):
    return stage[0]()


def send(rig, request, proof):
    """Returns the status, or DENIED, together with the replies."""
    method = METHODS[request.DESCRIPTOR.name.removesuffix("Request")]
    read, body = GetMessageClass(method.output_type).FromString, request.SerializeToString()
    call = rig.channel.stream_stream(method_path(method), None, read)
    try:
        replies = list(
            call(
                iter([] if method.name == "StreamTransitions" else [body]),
                30,
                [(METADATA_KEY, proof)] if proof else [],
            )
        )
    except grpc.RpcError as error:
        return error.code().name, error.details()
    denied = replies and "denial" in replies[0].DESCRIPTOR.fields_by_name and replies[0].HasField("denial")
    return "DENIED" if denied else "OK", replies


def as_json(request):
    return json_format.MessageToJson(request).encode()


def post(rig, request, proof):
    path, headers = method_path(connection.method_of(request)), {METADATA_KEY: proof} if proof else {}
    return rig.http.post(f"/v1/calls{path}", content=as_json(request), headers=headers).status_code


def not_denials(rig, since):
    recorded = (rig.log.entry(index).event for index in range(since, rig.log.durable_size))
    return [each for each in recorded if not isinstance(each, events.Denial)]


def allowed_in(name):
    named = {actor for word in WHO[name].split(", ") for actor in GROUPS.get(word, [word])}
    assert named <= set(ACTORS)
    return named | ({"other-identity"} if name == "ResolveDid" else set())


def test_each_method_and_route_has_a_row(stage):
    _, rig, app = stage
    routes = [*app.routes, *Metrics(rig.log, rig.kernel.health).app().routes]
    paths = {re.sub(r"^(/console/|/v1/calls/).*", r"\1…", each.path) for each in routes}
    assert WHO.keys() == METHODS.keys() | paths
    assert {
        name for name in METHODS if WHO[name] not in ("anyone", "the root key", "a new key")
    } == CALLS.keys()


@pytest.mark.parametrize("name", CALLS)
def test_a_method_refuses_all_but_those_of_its_row(stage, crowd, name):
    scene, rig = stage[0](crowd), stage[1]
    for actor in sorted(set(ACTORS) - allowed_in(name)):
        request, key = scene.request(name, actor, CALLS[name]), scene.key(actor)
        size = rig.log.durable_size
        status, said = send(rig, request, rig.proof(request, key))
        assert status in (*REFUSALS, "DENIED"), (actor, said)
        if name in CONSOLE_METHODS:
            assert post(rig, request, rig.proof(request, key, body=as_json(request))) in (403, 404), actor
        assert not_denials(rig, size) == [], actor


@pytest.mark.parametrize("name", [name for name in CALLS if WHO[name] != "peer"])
def test_a_method_serves_its_row_once_for_a_proof_and_not_after_a_revocation(stage, name):
    rig = stage[1]
    for actor in sorted(allowed_in(name)):
        scene = stage[0]()
        request = scene.request(name, actor, CALLS[name])
        key = getattr(scene, "signer", None) or scene.key(actor)
        proof = rig.proof(request, key)
        status, first = send(rig, request, proof)
        assert status == ("FAILED_PRECONDITION" if name in NOT_RIPE else "OK"), (actor, first)
        size = rig.log.durable_size
        again = send(rig, request, proof)
        if name not in RECORDED_READS:
            assert (again[0], rig.log.durable_size) == (status, size), actor
            assert name == "GetStatus" or again[1] == first, actor
        if actor not in ROLES:
            rig.operator.register_party(scene.name(actor), key.public_key(), [Role.AGENT])
        rig.operator.revoke_party(scene.name(actor), "Its key has leaked")
        with rig.unchanged():
            status, said = send(rig, request, rig.proof(request, key))
        assert (status, "has revoked the key" in said) == ("PERMISSION_DENIED", True), (actor, said)


@pytest.mark.parametrize("name", CONSOLE_METHODS)
def test_the_consoles_route_serves_once_for_a_proof_and_not_after_a_revocation(stage, name):
    scene, rig, actor = stage[0](), stage[1], min(allowed_in(name) & ROLES.keys())
    request, key = scene.request(name, actor, CALLS[name]), scene.key(actor)
    first, later = (rig.proof(request, key, body=as_json(request)) for _ in range(2))
    status = 409 if name in NOT_RIPE else 200
    assert post(rig, request, first) == status
    with rig.unchanged():
        assert post(rig, request, first) == status
    rig.operator.revoke_party(scene.name(actor), "Its key has leaked")
    with rig.unchanged():
        assert post(rig, request, later) == 403


def test_an_unrelated_caller_cannot_tell_whether_a_transaction_or_a_transfer_exists(stage):
    scene, rig = stage[0](), stage[1]
    transactions, transfers = (scene.ptxn_id, str(uuid.uuid4())), (UUID7, UUID7[:-1] + "d")
    outsiders = [scene.key(actor) for actor in ("other-agent", "other-principal", "gec", "stranger")]
    peer = scene.peer.kernel.backend.signer
    to_another = SimpleNamespace(
        peer_kia="another", deed=SimpleNamespace(transition_id=UUID7, to_log="other")
    )
    for make, names, callers in (
        (lambda x: transaction_pb2.GetTransactionRequest(ptxn_id=x), transactions, outsiders),
        (
            lambda x: transaction_pb2.FinishTransactionRequest(ptxn_id=x, outcome="FAILED"),
            transactions,
            outsiders,
        ),
        (lambda x: peer_pb2.ConcludeRequest(ptxn_id=x, outcome="FAILED"), transactions, outsiders),
        (lambda x: move_pb2.ReceiveObjectRequest(transition_id=x), transfers, outsiders),
        (lambda x: move_pb2.FetchDossierRequest(transition_id=x), transfers, [*outsiders, peer]),
        (lambda x: move_pb2.FetchContentRequest(transition_id=x), transfers, [peer]),
    ):
        for key in callers:
            with patched(rig.log.state.outgoing_transfers, "values", lambda: [to_another]):
                answers = [(name, *send(rig, make(name), rig.proof(make(name), key))) for name in names]
            existing, missing = ((status, said.replace(name, "ID")) for name, status, said in answers)
            assert existing == missing


def test_a_peers_call_has_no_second_effect_and_none_after_a_revocation(make_rig, tmp_path):
    made, sign = [], connection._signed

    def overheard(key, audience, request, *at):
        method, body, metadata = sign(key, audience, request, *at)
        if WHO[method.name] == "peer":
            made.append((method.name, key, rigs[audience], request, dict(metadata)[METADATA_KEY]))
        return method, body, metadata

    with siblings(make_rig) as (first, second):
        rigs, target = {each.kernel_id: each for each in (first, second)}, first.booking()
        first.principal.attachments(target.so_id).attach("consent_record", b"yes")
        with patched(connection, "_signed", overheard):
            ptxn_id = introduce(first, second)[0].start_transaction(kia(second), BOOKING).ptxn_id
            first.agent.transactions.finish(ptxn_id, "COMPLETE")
            first.operator.move_object(target.so_id, kia(second))
        request = peer_pb2.PresentSuccessionRequest(certificate=first.folder.state.read_certificate())
        key = first.kernel.backend.signer
        made.append(("PresentSuccession", key, second, request, second.proof(request, key)))
        replayed = {}
        for name, _, rig, request, proof in made:
            size = rig.log.durable_size
            replayed[name] = send(rig, request, proof)[0]
            assert not_denials(rig, size) == [], name
        assert replayed == dict.fromkeys((name for name in CALLS if WHO[name] == "peer"), "OK") | {
            "Greet": "DENIED",
            "FetchDossier": "NOT_FOUND",
            "FetchContent": "NOT_FOUND",
        }
        for rig, other in (first, second), (second, first):
            rig.operator.register_party("peer", other.kernel.backend.signer.public_key(), [Role.GEC])
            rig.operator.revoke_party("peer", "Its key has leaked")
        for name, key, rig, request, _ in made:
            with rig.unchanged():
                status, said = send(rig, request, rig.proof(request, key))
            assert (status, "has revoked the key" in said) == ("PERMISSION_DENIED", True), (name, said)
        for rig in first, second:
            assert rig.audit(tmp_path / rig.kernel_id).moves


@pytest.mark.parametrize("name", METHODS)
def test_a_method_takes_no_proof_but_its_own(stage, name):
    rig, request = stage[1], GetMessageClass(METHODS[name].input_type)()
    elsewhere = "GetCaller" if name != "GetCaller" else "ListTypes"
    wrong = {"method": method_path(METHODS[elsewhere])}, {"kernel_id": "0" * 64}, {"body": b"\x08\x01"}
    with rig.unchanged():
        found = {
            send(rig, request, proof)[0]
            for proof in (None, *(rig.proof(request, "operator", **each) for each in wrong))
        }
    if WHO[name] == "anyone":
        assert not found & {"UNAUTHENTICATED", *REFUSALS}
    else:
        is_served = WHO[name] != "the root key" or name == "HandOver"
        assert found == {"UNAUTHENTICATED" if is_served else "UNIMPLEMENTED"}
    as_text = (rig.proof(request, "operator", **{"body": as_json(request)} | each) for each in wrong)
    assert {post(rig, request, proof) for proof in (None, *as_text)} == {
        401 if name in (*CONSOLE_METHODS, "SignIn", "SignOut") else 404
    }


def test_only_the_root_key_can_start_a_handover(stage):
    scene, rig, request = stage[0](), stage[1], backup_pb2.HandOverRequest()
    others = {actor: scene.key(actor) for actor in ACTORS}
    with rig.unchanged():
        for actor, key in others.items():
            assert send(rig, request, rig.proof(request, key))[0] == "PERMISSION_DENIED", actor
        assert send(rig, request, rig.proof(request, "operator"))[0] == "INVALID_ARGUMENT"


def test_the_routes_take_what_their_rows_say(stage):
    scene, rig = stage[0](), stage[1]
    manifest = rig.log.state.require_identity().manifest.hash
    values = {"hash": manifest, "key": rig.kernel_id, "jurisdiction": "JP"}
    headers = {"Accept": "application/soos-acd+json"}
    rig.operator.designate_session(scene.session.session_id)
    for path in (
        path for path, who in WHO.items() if who == "anyone" and path.startswith(("/v1", "/.", "/c"))
    ):
        assert (
            rig.http.get(
                path.format(**values).rstrip("…"), headers=headers, follow_redirects=True
            ).status_code
            == 200
        )
    for secret, status in (scene.session.acd_base_uri.split("/")[-1], 200), (scene.session.session_id, 404):
        assert (
            rig.http.get(f"/v1/sessions/{secret}/.well-known/soos-acd", headers=headers).status_code == status
        )
    assert rig.http.post(f"/v1/verdicts/{UUID7}", content=b"{}").status_code == 401
    record = rig.http.get(acd.WELL_KNOWN_PATH, headers=headers).json()
    for name, status in (record["acd_session_id"], 200), (scene.session.session_id, 404):
        assert (
            rig.http.post(f"/v1/revocations/{name}", json={"returnImmediately": True}).status_code == status
        )


def test_the_gateway_serves_only_the_identity_that_holds_the_delegation(stage, shop):
    scene, rig = stage[0](), stage[1]
    assert scene.tool_call
    identity = scene.identity
    with shop.reached(0):
        for actor in sorted(set(ACTORS) - {"identity"}):
            with Gateway(
                rig.https, scene.trust, scene.key(actor), identity.delegation, allow_simulated=True
            ) as thief:
                for call in thief.list_tools, lambda thief=thief: thief.call("look", {}):
                    with pytest.raises((Denied, NotFound, Forbidden)):
                        call()
        for meta in (
            {},
            {binding.INTENT: identity.intent(kernel_id="0" * 64)},
            {binding.INTENT: identity.intent("pay")},
        ):
            with pytest.raises(Unauthenticated):
                identity.gateway._link.request("tools/call", {"name": "look", "arguments": {}}, meta)
    with shop.reached(1):
        assert [identity.send(intent) for intent in [identity.intent()] * 2] == [None, "APS_REPLAY"]
    rig.operator.register_party(scene.name("identity"), identity.key.public_key(), [Role.AGENT])
    assert rig.operator.revoke_party(scene.name("identity"), "Its key has leaked") == 1
    with shop.reached(0), pytest.raises(Forbidden):
        identity.call()
