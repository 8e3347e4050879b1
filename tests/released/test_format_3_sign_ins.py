"""
A log from simulated hardware with company sign-ins and a web certificate. The package has the ID tokens.

The tokens are from a stand-in provider, whose key is in the trust file.
"""

import dataclasses
from pathlib import Path

from attestation.rules.sign_in.accounts import NO_ACCOUNT
from attestation.verify import load_trust, verify_audit
from tests.support.released import LATER, replay

FOLDER = Path(__file__).parent / "3-sign-ins"


def test_the_log_is_audited_with_its_tokens_and_its_database_opens(tmp_path):
    log, result = replay(FOLDER, tmp_path)
    first, second = result.sign_ins.people
    assert (result.sign_ins.verified, first.subject, second.subject) == (2, "first", "second")
    state = log.state
    assert [*state.sign_ins.active] == [first.party_id]
    assert state.sign_ins.accounts.stated["principal"] == NO_ACCOUNT
    assert dict(state.sign_ins.links) == {second.party_id: "treasurer-1"}
    assert (state.web_keys.installed.name, len(state.pending)) == ("gec.bank.example", 0)


def test_the_log_verifies_with_a_warning_if_the_trust_file_names_no_provider():
    trust = dataclasses.replace(load_trust(FOLDER / "trust.toml"), identity_providers=())
    checked = verify_audit(FOLDER / "audit.zip", trust, at=LATER, allow_simulated=True).sign_ins
    assert (checked.verified, checked.without_provider) == (0, 2)
