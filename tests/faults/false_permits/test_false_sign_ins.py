"""The audit rejects a kernel that skips a rule of company sign-in, or that makes a sign-in up."""

from contextlib import contextmanager
from datetime import timedelta

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance import examples
from appliance.client import Role
from appliance.kernel.controls import groups
from appliance.kernel.core import roles
from appliance.kernel.escalation import apply as escalation_apply
from appliance.kernel.registry import registry, sign_ins
from appliance.ledger import transaction
from appliance.service import backend
from appliance.service.sign_in import workflows
from attestation.errors import VerificationError
from attestation.records.identity import id_token
from attestation.rules.sign_in import checks
from attestation.rules.sign_in.accounts import Accounts
from tests.faults.false_permits.cases import nothing
from tests.support.bank import Bank
from tests.support.sign_in import CLIENT, GROUPS, approve, audit_tokens, sign_out, without_accounts

pytestmark = [pytest.mark.in_memory, pytest.mark.false_log]


@pytest.fixture
def refused(own_rig, provider):
    """Runs a block on a kernel with the patches. The audit accepts the log before it, and not after."""

    @contextmanager
    def run(words, *patches):
        audit_tokens(own_rig, trusted := provider.trusted())
        with pytest.MonkeyPatch.context() as patch:
            for each in patches:
                patch.setattr(*each)
            yield
        own_rig.booking()
        with pytest.raises(VerificationError, match=words):
            audit_tokens(own_rig, trusted)

    return run


def altering(**changes):
    attested = checks.attested
    return checks, "attested", lambda *given: replace(attested(*given), **changes)


def forged(claims):
    return jwt.encode(claims, ec.generate_private_key(ec.SECP256R1()), "ES256")


@pytest.mark.parametrize(
    ("words", "skipped", "changes"),
    [
        ("another issuer", (id_token, "_check_addressed", nothing), {"iss": "https://another.example"}),
        ("not for the client", (id_token, "_check_addressed", nothing), {"aud": "another"}),
        ("too old", (id_token, "_check_times", nothing), {"exp": 1}),
        ("another key", (id_token, "_check_nonce", nothing), {"nonce": "another"}),
        ("known key", (id_token.ProviderKey, "has_signed", lambda *_: True), {"sign": forged}),
        ("is a registered party", (checks, "check_not_registered", nothing), {"email": "principal"}),
        ("differs from its ID token in groups", (checks, "groups_in", lambda *_: ("risk",)), {}),
        ("differs from its ID token in party_id", altering(party_id=f"gec-person-{'0' * 32}"), {}),
    ],
)
def test_a_token_that_does_not_give_the_sign_in(own_rig, provider, refused, words, skipped, changes):
    with refused(words, skipped):
        provider.sign_in(own_rig, "first", **changes)


def test_a_provider_that_the_operator_runs(own_rig, provider, refused):
    with refused("trust file lacks the key"):
        provider.rotate()
        provider.sign_in(own_rig, "first")


def test_a_provider_set_by_someone_who_is_not_an_operator(own_rig, provider, refused):
    with refused("not an operator's", (roles, "require_operator", nothing)):
        own_rig.principal.sign_in.enable(provider.issuer, CLIENT, GROUPS)


def test_a_second_pseudonym_for_one_person(own_rig, provider, refused):
    patches = (checks, "check_pseudonym_key", nothing), (workflows, "_choice_for_operator", nothing)
    with refused("pseudonyms are derived", *patches):
        provider.enable(own_rig)


def test_a_group_that_the_operator_has_not_mapped(own_rig, provider, refused):
    with refused("has not mapped", altering(groups=("board",)), (checks, "check_terms", nothing)):
        provider.sign_in(own_rig, "first")


def test_a_sign_in_that_lasts_too_long(own_rig, provider, refused):
    longer = altering(ends_at=own_rig.now() + timedelta(days=2))
    with refused("lasts longer", longer, (checks, "check_terms", nothing)):
        provider.sign_in(own_rig, "first")


@pytest.mark.parametrize("words", ["revoked", "registered as principal"])
def test_a_sign_in_of_a_barred_person(own_rig, provider, refused, words):
    name = provider.sign_in(own_rig, "first").party_id
    if words == "revoked":
        own_rig.operator.revoke_party(name, "Has left")
    else:
        own_rig.operator.sign_in.link("first", "principal")
    with refused(words, (checks, "check_person", nothing)):
        provider.sign_in(own_rig, "first")


def test_a_token_that_is_used_again(own_rig, provider, refused):
    provider.sign_in(own_rig, "first")
    sign_out(provider.sign_in(own_rig, "first", key=(key := Ed25519PrivateKey.generate())))
    used = own_rig.log.state.sign_ins
    with refused("already been used", (used, "used_keys", {})):
        provider.sign_in(own_rig, "first", key=key)


def test_a_pseudonym_with_a_permanent_key(own_rig, refused):
    key = Ed25519PrivateKey.generate().public_key()
    with refused("registered without a sign-in", (registry, "is_pseudonym", nothing)):
        own_rig.operator.register_party(f"gec-person-{'0' * 32}", key, [Role.HUMAN_PRINCIPAL])


def test_authority_that_a_signed_in_key_creates(own_rig, provider, refused):
    person = provider.sign_in(own_rig, "first")
    with refused("can only read and decide", (transaction, "check_method", nothing)):
        person.create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING)


def test_a_group_that_the_provider_does_not_give(own_rig, provider, refused):
    name = provider.sign_in(own_rig, "first").party_id
    with refused("only from the sign-in provider", (groups, "check_joins", nothing)):
        own_rig.operator.groups.add("risk", name)


@pytest.mark.parametrize("at_the_end", [True, False])
def test_a_group_that_is_kept(own_rig, provider, refused, at_the_end):
    name = provider.sign_in(own_rig, "first").party_id
    with refused("keeps the group treasury", (sign_ins, "_leave_groups", lambda *_, **__: ())):
        if at_the_end:
            own_rig.operator.sign_in.end(name)
        else:
            provider.sign_in(own_rig, "first", ["Risk"])


@pytest.mark.parametrize("own_key", [True, False])
def test_an_approval_after_the_end_of_a_sign_in(own_rig, provider, refused, skip_ahead, own_key):
    provider.enable(own_rig, lifetime=timedelta(minutes=1))
    bank = Bank(own_rig, treasurers=1)
    without_accounts(own_rig)
    _, hem_id = bank.hold()
    person = provider.sign_in(own_rig, "first")
    approve(bank.human(1) if own_key else person, hem_id)
    skip_ahead(minutes=2)
    patches = (backend, "check_key", nothing), (sign_ins, "before_call", lambda *_: ())
    with refused("sign in again" if own_key else "log does not record that", *patches):
        approve(person if own_key else bank.human(1), hem_id)


def test_an_approval_that_an_operators_end_has_voided(own_rig, provider, refused):
    bank = Bank(own_rig, treasurers=1)
    without_accounts(own_rig)
    _, hem_id = bank.hold()
    approve(person := provider.sign_in(own_rig, "first"), hem_id)
    with refused("fewer than it needs", (escalation_apply, "void_approvals", nothing)):
        own_rig.operator.sign_in.end(person.party_id)
        provider.sign_in(own_rig, "first")
        approve(bank.human(1), hem_id)


@pytest.mark.parametrize("unknown", ["principal", "treasurer-1"])
def test_an_approval_by_someone_who_may_be_a_registered_human(own_rig, provider, refused, unknown):
    bank = Bank(own_rig, treasurers=1)
    own_rig.operator.sign_in.no_account("treasurer-1" if unknown == "principal" else "principal")
    _, hem_id = bank.hold()
    approve(bank.human(1), hem_id)
    with refused(f"{unknown} may also be a person who signs in", (Accounts, "unknown_of", nothing)):
        approve(provider.sign_in(own_rig, "first"), hem_id)


def test_a_statement_by_a_human_that_it_has_no_account(own_rig, refused):
    with refused("not an operator's", (roles, "require_operator", nothing)):
        own_rig.principal.sign_in.no_account("principal")
