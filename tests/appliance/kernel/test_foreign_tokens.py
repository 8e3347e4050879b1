"""Tests tokens in the forms that the JOSE standards allow and other libraries write."""

import json
import time
from datetime import timedelta

import pytest
from jwcrypto import jwk, jws

from appliance.client import aps, mandate_id
from attestation.encoding import base64url, jose
from attestation.errors import Denied, Malformed, VerificationError
from attestation.records.governance.mandate import PresentedMandate
from tests.support.faults import patched
from tests.support.outcomes import held
from tests.support.rig import CHECK, grant, reasoning

pytestmark = pytest.mark.in_memory

HEADER = {"alg": "EdDSA", "kid": "2026-key"}


def signed(key, header, claims):
    parts = (each if isinstance(each, str) else json.dumps(each, indent=1) for each in (header, claims))
    text = ".".join(base64url.encode(each.encode()) for each in parts)
    return f"{text}.{base64url.encode(key.sign(text.encode()))}"


@pytest.fixture
def claims(rig):
    return jose.parse(rig.mandate(rig.booking()), "it").claims


@pytest.mark.parametrize(
    ("header", "change"),
    [
        ({"typ": "application/jwt", "cty": "json", "x5t": "AA", "b64": True}, lambda _: {}),
        ({"typ": "mjwt+jwt", "kid": ""}, lambda _: {"colour": {"é": [1.5, None]}, "scope": "a/b"}),
        ({}, lambda claims: {"aud": ["https://bank.example", claims["aud"]]}),
        ({}, lambda claims: {"aud": f"sha256:{claims['aud']}"}),
        ({}, lambda claims: {"iat": time.time(), "nbf": claims["iat"] - 1.5, "exp": claims["exp"] + 0.5}),
        ({}, lambda _: {"mandate_ceiling": 3.0, "max_delegation_depth": 1.0}),
        ({}, lambda _: dict.fromkeys(["nbf", "aud", "zone_b_read", "delegation_chain", "consent_scope"])),
        ({}, lambda claims: {"cnf": {"kid": "a", "jwk": claims["cnf"]["jwk"] | {"key_ops": ["verify"]}}}),
    ],
)
def test_a_mandate_in_another_librarys_form_is_bound_used_and_delegated(rig, claims, header, change):
    rig.principal.bind_mandate(
        token := signed(rig.key("principal"), HEADER | header, claims | change(claims))
    )
    assert rig.agent.open_session(token).transition(CHECK)
    assert rig.agent.mandates.delegate(token, grant())


@pytest.mark.parametrize("claim", ["exp", "max_delegation_depth"])
def test_a_number_that_the_log_cannot_hold_as_an_integer_is_refused(rig, claims, claim):
    with rig.unchanged(), pytest.raises(Malformed, match=claim):
        rig.principal.bind_mandate(signed(rig.key("principal"), HEADER, claims | {claim: 1e300}))


def test_a_fraction_of_a_second_never_lengthens_a_mandate(rig, claims):
    token = signed(rig.key("principal"), HEADER, claims | {"nbf": 10.1, "exp": 20.9})
    read = PresentedMandate.parse(token).claims
    assert (read.nbf, read.exp) == (11, 20)


def test_a_mandate_as_read_from_a_file_is_recorded_bare(rig, claims):
    token = signed(rig.key("principal"), HEADER, claims)
    assert rig.principal.bind_mandate(f"\ufeff{token}\r\n") == mandate_id(token)
    assert rig.log.entry(rig.log.durable_size - 1).event.mandate_jwt == token
    assert rig.agent.open_session(f"{token}\n").transition(CHECK)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"alg": "Ed25519"}, "has the alg 'Ed25519'.*EdDSA"),
        ({"alg": "none"}, "has the alg 'none'"),
        ({"alg": ["x" * 999]}, "has the alg .{40};"),
        ({"alg": None}, "has no alg"),
        ({"crit": ["exp"]}, "crit"),
        ({"b64": False}, "unencoded payload"),
    ],
)
def test_a_forbidden_header_is_named_whoever_the_issuer_is(rig, claims, header, words):
    for issuer in "principal", "nobody":
        with pytest.raises(Denied, match=f"MJWT_SIGNATURE_INVALID: .*{words}"):
            rig.principal.bind_mandate(
                signed(rig.key("principal"), HEADER | header, claims | {"iss": issuer})
            )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda _: "\n", "it is empty"),
        (lambda token: f"{token}==", "padding"),
        (lambda token: f"{token[:-4]}+/AA", "plain base64"),
        (lambda token: f"{token[:-1]}B", "not unpadded base64url$"),
        (lambda token: f"{token[:60]}\n{token[60:]}", "white space"),
        (lambda token: f"Bearer {token}", "the word Bearer"),
        (lambda token: f"b'{token}'", "quotes"),
        (lambda token: f"{token}.AA.AA", "JWE"),
    ],
)
def test_a_token_that_is_not_a_compact_jws_is_refused_with_the_cause(rig, claims, change, words):
    with pytest.raises(Malformed, match=words):
        rig.principal.bind_mandate(change(signed(rig.key("principal"), HEADER, claims)))


def test_jwcryptos_compact_form_is_bound_and_its_mistakes_are_named(rig, claims):
    def written(claims, compact):
        token = jws.JWS(json.dumps(claims))
        token.add_signature(jwk.JWK.from_pyca(rig.key("principal")), protected=HEADER)
        return token.serialize(compact)

    agent = jwk.JWK.from_pyca(rig.key("agent"))
    twice = json.dumps(claims).replace("{", '{"exp": 1, ', 1)
    for token, words in (
        (written(claims, False), "compact serialisation"),
        (written(claims | {"cnf": {"jwk": agent.export_private(as_dict=True)}}, True), "a private key"),
        (signed(rig.key("principal"), HEADER, twice), "'exp' appears twice"),
    ):
        with rig.unchanged(), pytest.raises(Malformed, match=words):
            rig.principal.bind_mandate(token)
    assert rig.principal.bind_mandate(written(claims | {"cnf": {"jwk": agent.export_public(True)}}, True))


def test_a_callers_other_records_may_come_from_another_library_and_the_log_verifies(own_rig):
    rig, sign, written = own_rig, jose.sign, set()

    def foreign(claims, signer, typ, **header):
        usual = jose.parse(sign(claims, signer, typ, **header), "it")
        if signer.public_key() == rig.key("kernel").public_key():
            return usual.token
        fields = usual.claims | {"iat": time.time()}
        fields |= {"aud": [fields["aud"]]} if "aud" in fields else {}
        if "terms" in fields:
            fields["terms"] |= {"exp": fields["terms"]["exp"] + 0.5, "zone_b_read": None}
        written.add(typ)
        return signed(signer, header | {"alg": "Ed25519", "typ": f"application/{typ.upper()}"}, fields)

    with patched(jose, "sign", foreign):
        root = rig.principal.mandates.issue(
            rig.booking(), grant(agent_id="agent", lifetime=timedelta(days=1))
        )
        rig.principal.mandates.endorse(
            mandate_id(root), target_state="CONFIRMED", confidence=1, rationale="A"
        )
        hem_id = held(session := rig.agent.open_session(root), CHECK, reasoning(), hem_urgency="REQUIRED")
        rig.principal.escalations.approve(hem_id)
        assert session.wait(hem_id).new_state == "FEASIBILITY_CHECK"
        rig.operator.passports.record_standing(aps.did_of(rig.key("agent").public_key()), reputation=5)
    assert len(written) == 6
    rig.restart()
    entries = map(rig.log.entry, range(rig.log.durable_size))
    assert any("APPROVE" in str(each.event.describe(each.header)) for each in entries)
    assert rig.audit().decisions_replayed


def test_another_media_type_is_still_refused(rig):
    key = rig.key("agent")
    for typ in "text/a+jws", "b+jws", "application/application/a+jws", None:
        with pytest.raises(VerificationError, match=r"must have the JOSE type a\+jws"):
            jose.parse(signed(key, HEADER | {"typ": typ}, {}), "it").verify(key.public_key(), "a+jws")
