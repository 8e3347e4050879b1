"""Company sign-in: which tokens the kernel accepts, what the key may do, and when it ends."""

import base64
import dataclasses
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance import examples
from appliance.client import Role
from appliance.service.sign_in import workflows
from appliance.service.sign_in.storage import evidence_at
from appliance.wire import sign_in_pb2 as wire
from attestation.encoding.keys import fingerprint
from attestation.errors import (
    AlreadyExists,
    FailedPrecondition,
    Forbidden,
    Malformed,
    Overloaded,
    Unavailable,
    VerificationError,
)
from attestation.records import events
from attestation.records.governance.key_change import KeyApproval
from attestation.records.identity.sign_in import Provider
from attestation.rules import party_keys
from attestation.rules.sign_in import checks
from attestation.verify import verify_audit
from tests.support.bank import Bank
from tests.support.commands import offline
from tests.support.faults import patched
from tests.support.rollback import confirm_parties, declare_restore
from tests.support.sign_in import CLIENT, approve, audit_tokens, sign_out, without_accounts
from tests.support.snapshots import check_paging

pytestmark = pytest.mark.in_memory
new_key = Ed25519PrivateKey.generate


@pytest.fixture(autouse=True)
def no_rate_limit(monkeypatch):
    monkeypatch.setattr(workflows, "PER_SECOND", 10_000)


@pytest.fixture
def bank(own_rig, provider):
    without_accounts(own_rig)
    return Bank(own_rig, treasurers=0)


def groups_of(rig, client):
    return rig.log.state.controls.groups[client.party_id]


def waits(rig, hem_id):
    return hem_id in rig.log.state.pending


def test_one_person_with_two_browsers_gives_one_approval(own_rig, provider, bank):
    _, hem_id = bank.hold()
    laptop, phone = provider.sign_in(own_rig, "first"), provider.sign_in(own_rig, "first")
    approve(laptop, hem_id)
    with pytest.raises(FailedPrecondition, match="already approved"):
        approve(phone, hem_id)
    # The approval outlasts the key that signed it.
    sign_out(laptop)
    approve(provider.sign_in(own_rig, "second"), hem_id)
    assert not waits(own_rig, hem_id)
    checked = audit_tokens(own_rig, provider.trusted())
    assert (checked.verified, checked.warnings) == (3, ())
    assert [each.name for each in checked.people] == ["Name of first", "Name of second"]


def test_a_token_that_is_invalid_in_any_way_is_refused_and_not_stored(own_rig, provider):
    now, other = int(own_rig.now().timestamp()), ec.generate_private_key(ec.SECP256R1())
    stored = own_rig.kernel.backend.vault.names()
    for words, changes in [
        ("another issuer", {"iss": provider.issuer + "/"}),
        ("not for the client", {"aud": "another"}),
        ("not for the client", {"aud": [CLIENT, "another"], "azp": CLIENT}),
        ("not for the client", {"azp": "another"}),
        ("too old", {"exp": now - 1}),
        ("too old", {"iat": now - 301}),
        ("not yet valid", {"iat": now + 200}),
        ("not yet valid", {"nbf": now + 200}),
        ("another key or another kernel", {"nonce": "0" * 64}),
        ("not readable", {"nonce": None}),
        ("not readable", {"sub": ""}),
        ("none of the groups", {"groups": ["Sales", 7]}),
        ("none of the groups", {"groups": None}),
        ("is a registered party", {"preferred_username": "Principal"}),
        ("known key", {"sign": lambda claims: jwt.encode(claims, other, "ES256", {"kid": provider.kid})}),
        ("must be signed with", {"sign": lambda claims: jwt.encode(claims, "s" * 32, "HS256")}),
        ("must be signed with", {"sign": lambda claims: jwt.encode(claims, None, "none")}),
        ("another kind of token", {"sign": lambda claims: provider.sign(claims, typ="at+jwt")}),
        ("not a compact JWS", {"sign": lambda _: "text"}),
    ]:
        with own_rig.unchanged(), pytest.raises(Forbidden, match=words):
            provider.sign_in(own_rig, "first", **changes)
    assert own_rig.kernel.backend.vault.names() == stored
    assert provider.sign_in(own_rig, "first", "Payments", aud=[CLIENT], azp=CLIENT).list_types()


def test_a_code_or_a_token_is_of_no_use_to_another_key_or_a_second_time(own_rig, provider):
    request = provider.request(own_rig, key := new_key(), "first")
    token, call = provider.codes[request.code], own_rig.client(key)._connection.call
    with pytest.raises(Forbidden, match="must also make the call"):
        own_rig.client(new_key())._connection.call(request)
    first = call(request)
    with own_rig.unchanged():
        assert call(request) == first
        with pytest.raises(Forbidden, match="another key"):
            provider.sign_in(own_rig, "first", sign=lambda _: token)
    later = provider.sign_in(own_rig, "first", key=(second := new_key()))
    for client, used in (own_rig.client(key), key), (later, second):
        sign_out(client)
        with pytest.raises(Forbidden, match="sign-in has ended"):
            provider.sign_in(own_rig, "first", key=used)
        with pytest.raises(AlreadyExists):
            own_rig.operator.register_party("another", used.public_key(), [Role.HUMAN_PRINCIPAL])


def test_the_kernel_follows_a_rotation_of_the_providers_key_and_the_audit_asks_for_it(own_rig, provider):
    provider.sign_in(own_rig, "first")
    keys = provider.trusted().keys
    for key, algorithm in (rsa.generate_private_key(65537, 2048), "RS256"), (new_key(), "EdDSA"):
        provider.rotate(key, algorithm)
        provider.sign_in(own_rig, "first")
        with pytest.raises(VerificationError, match="trust file lacks the key"):
            audit_tokens(own_rig, provider.trusted(keys=keys))
        keys += provider.trusted().keys
    assert audit_tokens(own_rig, provider.trusted(keys=keys)).verified == 3
    provider.rotate(rsa.generate_private_key(65537, 1024), "RS256")  # noqa: S505
    with pytest.warns(jwt.warnings.InsecureKeyLengthWarning), pytest.raises(Forbidden, match="known key"):
        provider.sign_in(own_rig, "first")


def test_a_signed_in_key_creates_no_authority(own_rig, provider, bank):
    person, key = provider.sign_in(own_rig, "first"), new_key()
    with own_rig.unchanged():
        for call in (
            lambda: person.keys.add(new_key()),
            lambda: person.create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING),
        ):
            with pytest.raises(Forbidden, match="can only read and decide"):
                call()
        for name, human in ("agent", person), (person.party_id, own_rig.principal):
            request = own_rig.client(key).keys.request(name, lost="Lost")
            about = request, name, fingerprint(key.public_key())
            with pytest.raises(Forbidden, match="no part in a change of keys"):
                own_rig.operator.keys.replace(*about, human.keys.approve_replacement(*about))
        with pytest.raises(FailedPrecondition, match="only from the sign-in provider"):
            own_rig.operator.groups.add("risk", person.party_id)
        with pytest.raises(Malformed, match="reserved"):
            own_rig.operator.register_party(
                f"gec-person-{'0' * 32}", key.public_key(), [Role.HUMAN_PRINCIPAL]
            )


def test_no_key_is_added_to_or_removed_from_a_person_who_signs_in(own_rig, provider):
    person, state = provider.sign_in(own_rig, "first", key=(key := new_key())), own_rig.log.state
    provider.sign_in(own_rig, "first")
    own = fingerprint(key.public_key())
    with pytest.raises(Forbidden, match="no part in a change of keys"):
        own_rig.operator.keys.remove(own, "Lost", party_id=person.party_id)
    request = own_rig.client(new_key()).keys.request(person.party_id)
    change = party_keys.Change(state, state.aps, "", own, own_rig.now())
    with pytest.raises(VerificationError, match="no part in a change of keys"):
        party_keys.addition(change, request, KeyApproval.sign(request, key))


def test_a_token_proves_a_sign_in_only_for_this_kernel_its_pseudonyms_and_its_provider(own_rig, provider):
    provider.sign_in(own_rig, "first")
    state = own_rig.log.state
    entries = map(own_rig.log.entry, range(own_rig.log.durable_size))
    [entry] = (each for each in entries if isinstance(each.event, events.SignedIn))
    evidence = own_rig.wait(evidence_at(own_rig.kernel.backend, entry.header.log_index))

    def attested(**changes):
        keys, at = provider.trusted().keys, entry.header.occurred_at
        return checks.attested(state, replace(evidence, **changes), keys, entry.event.public_key, at)

    assert attested() == entry.event
    for name, words in (
        ("kernel_id", "started for another kernel"),
        ("pseudonym_key", "pseudonyms are derived"),
    ):
        with pytest.raises(VerificationError, match=words):
            attested(**{name: "0" * 64})
    own_rig.operator.sign_in.disable()
    with pytest.raises(VerificationError, match="has not turned company sign-in on"):
        attested()


def test_a_sign_in_must_give_a_group():
    now, chosen = (
        datetime(2030, 1, 1, tzinfo=UTC),
        Provider("https://id.example", CLIENT, {"Risk": ("risk",)}),
    )
    state = SimpleNamespace(sign_ins=SimpleNamespace(choice=SimpleNamespace(provider=chosen), active={}))
    terms = {"party_id": "person", "ends_at": now + chosen.lifetime}
    checks.check_terms(state, SimpleNamespace(groups=("risk",), **terms), now)
    with pytest.raises(VerificationError, match="none of the groups"):
        checks.check_terms(state, SimpleNamespace(groups=(), **terms), now)


@pytest.mark.parametrize("timer_has_run", [True, False])
def test_the_key_and_the_groups_end_on_time(own_rig, provider, bank, skip_ahead, timer_has_run):
    provider.enable(own_rig, lifetime=timedelta(minutes=10))
    _, hem_id = bank.hold()
    approve(first := provider.sign_in(own_rig, "first"), hem_id)
    skip_ahead(minutes=6)
    second = provider.sign_in(own_rig, "second")
    skip_ahead(minutes=5)
    if timer_has_run:
        own_rig.run_timers()
        assert groups_of(own_rig, first) == ()
    with pytest.raises(Forbidden, match="sign-in has ended"):
        first.escalations.waiting()
    approve(second, hem_id)
    assert waits(own_rig, hem_id)
    approve(provider.sign_in(own_rig, "first"), hem_id)
    assert not waits(own_rig, hem_id)


def test_an_operators_end_voids_the_approvals_that_a_thief_may_have_given(own_rig, provider, bank):
    _, hem_id = bank.hold()
    approve(stolen := provider.sign_in(own_rig, "first"), hem_id)
    own_rig.operator.sign_in.end(stolen.party_id)
    owner = provider.sign_in(own_rig, "first")
    approve(provider.sign_in(own_rig, "second"), hem_id)
    assert waits(own_rig, hem_id)
    approve(owner, hem_id)
    assert not waits(own_rig, hem_id)


def test_an_erasure_that_is_repeated_late_spares_the_next_token(own_rig, provider):
    request = wire.EndSignInsRequest(party_id=provider.sign_in(own_rig, "first").party_id, erase=True)
    proof, vault = own_rig.proof(request, "operator"), own_rig.kernel.backend.vault
    with patched(vault, "erase", lambda _: None):
        own_rig.send(request, proof)
    provider.sign_in(own_rig, "first")
    own_rig.send(request, proof)
    assert sum(name.startswith("id-token") for name in vault.names()) == 1
    assert audit_tokens(own_rig, provider.trusted()).verified == 1


def test_a_later_sign_in_updates_the_groups_and_an_older_token_does_not(own_rig, provider):
    person = provider.sign_in(own_rig, "first", ["Payments", "Risk"])
    provider.sign_in(own_rig, "first", ["Risk"])
    with pytest.raises(Forbidden, match="newer token"):
        provider.sign_in(own_rig, "first", iat=int(own_rig.now().timestamp()) - 60)
    assert groups_of(own_rig, person) == ("risk",)
    with pytest.raises(Forbidden, match="none of the groups"):
        provider.sign_in(own_rig, "first", [])
    assert groups_of(own_rig, person) == ()
    with pytest.raises(Forbidden, match="sign-in has ended"):
        person.list_types()


def test_many_sign_ins_reach_no_limit_and_leave_no_keys_in_memory(own_rig, provider, monkeypatch):
    monkeypatch.setattr(party_keys, "MAX_ADDED_KEYS", 9)
    clients = [provider.sign_in(own_rig, "first") for _ in range(20)]
    own_rig.restart()
    assert len(own_rig.log.state.keyring.history(clients[0].party_id)) == 1 + party_keys.MAX_CURRENT_KEYS
    assert own_rig.client(clients[-8]._key).list_types()
    with pytest.raises(Forbidden, match="sign-in has ended"):
        own_rig.client(clients[-9]._key).list_types()


def test_a_revoked_or_linked_person_cannot_sign_in(own_rig, provider):
    revoked, linked = provider.sign_in(own_rig, "first"), provider.sign_in(own_rig, "second")
    own_rig.operator.revoke_party(revoked.party_id, "Has left")
    assert "principal" in provider.enable(own_rig).unlinked_humans
    assert own_rig.operator.sign_in.link("second", "principal") == linked.party_id
    assert "principal" not in provider.enable(own_rig).unlinked_humans
    for client, subject, words in (revoked, "first", "has revoked"), (linked, "second", "registered as"):
        with pytest.raises(Forbidden):
            client.list_types()
        with pytest.raises(Forbidden, match=words):
            provider.sign_in(own_rig, subject)
    own_rig.operator.sign_in.link("second", None)
    assert provider.sign_in(own_rig, "second").party_id == linked.party_id


def test_a_change_of_the_mapping_ends_all_sign_ins_but_a_new_secret_does_not(own_rig, provider):
    person = provider.sign_in(own_rig, "first")
    provider.enable(own_rig, client_secret="a secret+1")
    assert person.list_types()
    assert provider.sign_in(own_rig, "first").party_id == person.party_id
    assert provider.requests[-1][1] == "Basic " + base64.b64encode(b"gec-console:a+secret%2B1").decode()
    provider.enable(own_rig, groups={"Payments": ["risk"]})
    with pytest.raises(Forbidden, match="sign-in has ended"):
        person.list_types()
    assert groups_of(own_rig, provider.sign_in(own_rig, "first")) == ("risk",)
    assert not [name for name in own_rig.kernel.backend.vault.names() if name.startswith("client-secret")]
    own_rig.operator.sign_in.disable()
    own_rig.run_timers()
    assert (groups_of(own_rig, person), own_rig.http.get("/v1/sign-in").json()["provider"]) == ((), None)
    with pytest.raises(FailedPrecondition, match="sign-in is off"):
        provider.sign_in(own_rig, "first")


def test_the_client_secret_goes_only_to_the_endpoint_that_it_was_given_for(own_rig, provider):
    provider.enable(own_rig, client_secret="a long secret")
    own_rig.restart(sign_in=replace(provider.settings, token_endpoint=f"{provider.issuer}/other"))
    with pytest.raises(Unavailable, match="token_endpoint has changed"):
        provider.sign_in(own_rig, "first")
    assert provider.requests == []
    with pytest.raises(FailedPrecondition, match=r"no \[sign_in\] table"):
        own_rig.operator.sign_in.enable("https://another.example", CLIENT, {"a": ["b"]})


def test_one_source_cannot_flood_the_provider(own_rig, provider, monkeypatch):
    monkeypatch.setattr(workflows, "PER_SECOND", 0)
    own_rig.restart()
    with pytest.raises(Overloaded, match="sign-ins a second"):
        provider.sign_in(own_rig, "first")
    assert provider.requests == []


def test_names_come_from_the_tokens_and_go_with_their_erasure(own_rig, provider):
    first, second = provider.sign_in(own_rig, "first-subject"), provider.sign_in(own_rig, "second-subject")
    request = wire.GetDisplayNamesRequest(party_ids=[first.party_id, "principal"])
    assert second._connection.call(request).names == {first.party_id: "Name of first-subject"}
    entries = (own_rig.log.entry(index) for index in range(own_rig.log.durable_size))
    assert not any(b"-subject" in each.signed.body for each in entries)

    own_rig.operator.sign_in.end(first.party_id, erase=True)
    assert isinstance(own_rig.last_entry().event, events.SignInsErased)
    assert second._connection.call(request).names == {}
    assert first.party_id not in own_rig.kernel.backend.vault.scan_owners()
    assert {each.subject for each in own_rig.auditor.sign_in.list()} == {"", "second-subject"}
    checked = audit_tokens(own_rig, provider.trusted())
    assert (checked.verified, checked.erased, checked.without_token, len(checked.warnings)) == (1, 1, 0, 1)


def test_the_audit_says_what_it_could_not_check(own_rig, provider):
    provider.sign_in(own_rig, "first")
    assert "lists no identity_providers" in audit_tokens(own_rig).warnings[0]
    assert "lacks their ID tokens" in audit_tokens(own_rig, provider.trusted(), with_tokens=False).warnings[0]
    with pytest.raises(VerificationError, match="which the trust file requires"):
        audit_tokens(own_rig, provider.trusted(require_tokens=True), with_tokens=False)
    with pytest.raises(VerificationError, match="not among the trust file's identity_providers"):
        audit_tokens(own_rig, provider.trusted(client_id="another"))


def test_a_restore_suspends_a_person_until_an_operator_confirms(own_rig, provider):
    name = provider.sign_in(own_rig, "first").party_id
    provider.sign_in(own_rig, "first")
    declare_restore(own_rig)
    with pytest.raises(Forbidden, match="suspended"):
        provider.sign_in(own_rig, "first")
    own_rig.operator.sign_in.end(name)
    confirm_parties(own_rig)
    assert not own_rig.log.state.unconfirmed_parties
    assert provider.sign_in(own_rig, "first").list_types()


@pytest.mark.real_parts
def test_parts_continuations_and_snapshots_of_a_log_with_sign_ins(own_rig, provider, bank, tmp_path):
    rig, trust = own_rig, dataclasses.replace(own_rig.trust, identity_providers=(provider.trusted(),))

    def audit(name, state=None, **part):
        rig.auditor.export_audit(tmp_path / name, with_sign_ins=True, **part)
        return verify_audit(tmp_path / name, trust, allow_simulated=True, state=state).sign_ins

    sign_out(provider.sign_in(rig, "first"))
    first, gone = provider.sign_in(rig, "first"), provider.sign_in(rig, "gone")
    assert audit("start", state := tmp_path / "state").verified == 3
    since = rig.now()
    session, hem_id = bank.hold()
    approve(first, hem_id)
    sign_out(first)
    rig.operator.sign_in.end(gone.party_id, erase=True)
    rig.operator.sign_in.link("gone", "principal")
    approve(provider.sign_in(rig, "second"), hem_id)

    assert audit("next", state, after=state).verified == 4
    assert b"Name of" not in state.read_bytes()
    assert audit("period", since=since).verified == 3
    assert audit("object", so_id=rig.auditor.get_session(session.session_id).so_id).verified == 3
    assert audit("session", session_id=session.session_id).warnings == ()
    rig.restart()
    assert ((whole := audit("whole")).verified, whole.erased) == (3, 1)
    check_paging(rig.log, (), tmp_path / "snapshot.db", rig.log.durable_size // 4)
    query = "audit", "query", tmp_path / "period", "--trust", rig.folder.trust, "--allow-simulated"
    assert first.party_id in offline(*query, "--format", "jsonl", "--outcome", "permit")[1]
