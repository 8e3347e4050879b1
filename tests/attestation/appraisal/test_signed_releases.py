"""A trust file's `releases` table accepts what its signer has signed, and nothing else."""

import json
from datetime import UTC, date, datetime
from itertools import product

import pytest
from msgspec.structs import replace
from packaging.version import Version

from appliance.identity.releases import pair_with_signatures
from attestation.appraisal.sigstore_bundle import IN_TOTO, _check_subject, named_digests, verify_bundle_text
from attestation.encoding import base64url, canonical
from attestation.encoding.digests import sha256
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed, VerificationError
from attestation.records.identity.evidence import replay
from attestation.records.identity.release import (
    MAX_RELEASE_BYTES,
    ConfigurationSignature,
    SignedRelease,
    read_any_values,
    sign_release,
    version_order,
)
from attestation.verify import load_trust
from tests.support import sigstore
from tests.support.deployer import Deployer
from tests.support.guest import write_values

NOW, CONFIGURATION = datetime(2030, 6, 1, 23, 59, tzinfo=UTC), "c" * 64
BY_TAG = "https://builder.example/release.yml@refs/tags/v{version}"


@pytest.fixture
def deployer(tmp_path):
    return Deployer(tmp_path)


def values_of(deployer, version):
    path = write_values(deployer.path / "values.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"release": version}))
    return path


def vouched(deployer, data, operator="operator", generation=3):
    key = deployer.folder.key(operator)
    claims = 1, Jwk.of(key.public_key()), CONFIGURATION, sha256(data).hex(), generation
    return ConfigurationSignature(*claims).sign(key)


def signed(deployer, version, signer="publisher-1", data=None):
    data = data or values_of(deployer, version).read_bytes()
    signature = sign_release(sha256(data), deployer.folder.key(signer))
    return SignedRelease(1, base64url.encode(data), (signature,), vouched(deployer, data))


def approve(deployer, release, **table):
    signer = {} if "sigstore" in table else {"key": "keys/publisher-1.pub.pem"}
    trust = load_trust(deployer.trust(tpm_roots=[], releases=[signer | {"minimum_version": "1.9"} | table]))
    return trust.releases[0].approve(release, trust.operators, NOW)


def refusal(deployer, release, **table):
    with pytest.raises(VerificationError) as caught:
        approve(deployer, release, **table)
    return str(caught.value)


def test_versions_are_ordered_as_python_packages_are():
    numbers = "0", "1", "1.0.0", "1.0.0.1", "1.2", "1.9", "1.09", "1.10", "2.0", "10"
    versions = ["".join(each) for each in product(numbers, ["", "a1", "b0", "rc2", "rc10"])]
    for a, b in product(versions, repeat=2):
        assert (version_order(a) < version_order(b)) == (Version(a) < Version(b)), (a, b)
    for other in "", "v1", "1.", "1.0+local", "1.0.dev1", "1\n", "\N{ARABIC-INDIC DIGIT ONE}", "1/../2":
        with pytest.raises(Malformed, match="is not a version"):
            version_order(other)


def test_releases_count_from_the_minimum_on(deployer):
    for version in "1.9.0", "1.10", "10.0rc1":
        found, [pcrs] = approve(deployer, signed(deployer, version))
        assert (found, sorted(pcrs)) == (version, [2, 4, 8, 11, 12, 13, 14])
        assert pcrs[8] == replay([bytes.fromhex(CONFIGURATION)])
    for version in "1.8.99", "1.9rc1", "0.10":
        assert "below minimum_version 1.9" in refusal(deployer, signed(deployer, version))


def test_only_the_named_key_approves_and_only_the_file_that_it_signed(deployer):
    good, by_operator = signed(deployer, "2"), signed(deployer, "2", "operator")
    assert "not trusted" in refusal(deployer, by_operator)
    assert approve(deployer, replace(good, signatures=("junk", *by_operator.signatures, *good.signatures)))
    assert "for another file" in refusal(deployer, replace(signed(deployer, "3"), signatures=good.signatures))
    assert "no signature by a key" in refusal(deployer, replace(good, signatures=("{}",)))


def test_one_release_one_build_or_one_configuration_can_be_withdrawn(deployer):
    bad, next_one = signed(deployer, "2.1.0"), signed(deployer, "2.1.1")
    for table in {"withdrawn": ["2.1"]}, {"withdrawn_sha256": [sha256(bad.values_file).hex()]}:
        assert "release 2.1.0 is withdrawn" in refusal(deployer, bad, **table)
        assert approve(deployer, next_one, **table)
    assert "configuration is withdrawn" in refusal(deployer, next_one, withdrawn_sha256=[CONFIGURATION])


def test_a_table_applies_to_the_end_of_its_last_day(deployer):
    assert approve(deployer, release := signed(deployer, "2"), until=NOW.date())
    assert "only until 2030-05-31" in refusal(deployer, release, until=date(2030, 5, 31))


def test_an_operator_must_sign_the_configuration_for_this_release_unless_the_table_lists_it(deployer):
    release = signed(deployer, "2")
    for configuration, words in (
        (None, "--root-key"),
        (vouched(deployer, release.values_file, "publisher-1"), "not trusted"),
        (signed(deployer, "3").configuration, "for another release"),
    ):
        assert words in refusal(deployer, replace(release, configuration=configuration))
    assert approve(deployer, release, minimum_generation=3)
    assert "generation 3, below" in refusal(deployer, release, minimum_generation=4)
    _, [pcrs] = approve(deployer, release, configurations=["d" * 64])
    assert pcrs[8] == replay([b"\xdd" * 32])


def test_code_does_not_pass_for_an_image_and_a_release_cannot_override_the_tables_pcrs(deployer):
    values = {"version": 1, "release": "2", "pcrs": {"14": "a" * 64, "4": "b" * 64}}
    code = signed(deployer, "2", data=json.dumps(values).encode())
    assert 'kind "code", not "image"' in refusal(deployer, code)
    assert 'kind "image", not "code"' in refusal(deployer, signed(deployer, "2"), kind="code")
    _, [pcrs] = approve(deployer, code, kind="code", pcrs={"7": "7" * 64})
    assert pcrs == {4: b"\xbb" * 32, 7: b"\x77" * 32, 14: b"\xaa" * 32}
    assert "different values for PCR 4" in refusal(deployer, code, kind="code", pcrs={"4": "7" * 64})


def test_a_sigstore_identity_must_have_the_tag_of_the_signed_version(deployer):
    def built(version, tag):
        values = values_of(deployer, version)
        made = sigstore.sign(values, BY_TAG.format(version=tag))
        [release] = pair_with_signatures([values], [deployer.path / "bundle.json"])
        signer = {"identity": BY_TAG, "issuer": made["issuer"], "trusted_root": "root.json"}
        return replace(release, configuration=vouched(deployer, release.values_file)), signer

    release, signer = built("2.0.1", "2.0.1")
    assert approve(deployer, release, sigstore=signer)[0] == "2.0.1"
    inline = signer | {"trusted_root": (deployer.path / "root.json").read_text()}
    assert approve(deployer, release, sigstore=inline)[0] == "2.0.1"
    assert "does not verify" in refusal(deployer, release, sigstore=signer | {"issuer": "https://o.example"})
    assert "no Sigstore bundle" in refusal(deployer, signed(deployer, "2"), sigstore=signer)
    relabelled, _ = built("2.0.1", "1.0.0")
    assert "refs/tags/v2.0.1" in refusal(deployer, relabelled, sigstore=signer)
    # The second bundle came with a new root.
    assert "does not verify" in refusal(deployer, release, sigstore=signer)


@pytest.mark.parametrize("name", ["happy-path-v0.3", "happy-path-intoto-in-dsse-v3", "rekor2-happy-path"])
def test_a_real_bundle_is_paired_with_its_file_and_refused_for_another_identity(vectors, name):
    folder = vectors / "transparency/sigstore" / name
    bundle, root = ((folder / each).read_text() for each in ("bundle.sigstore.json", "trusted_root.json"))
    digest = sha256((folder / "artifact.txt").read_bytes())
    assert digest.hex() in named_digests(bundle, name)
    with pytest.raises(VerificationError, match="not match"):
        verify_bundle_text(digest, bundle, BY_TAG, "https://token.actions.githubusercontent.com", root)


def test_a_mistake_in_the_table_is_named_when_the_file_is_loaded(deployer):
    key = {"key": "keys/operator.pub.pem", "minimum_version": "1"}
    signer = {"identity": BY_TAG, "issuer": "https://issuer.example", "trusted_root": "{}"}
    for table, words in (
        ({"minimum_version": "1"}, "either key or sigstore"),
        (key | {"sigstore": signer}, "either key or sigstore"),
        ({"key": key["key"]}, "minimum_version"),
        (key | {"minimum_version": 1.10}, "minimum_version"),
        (key | {"minimum_version": "v1.2"}, "such as 1.4.2"),
        (key | {"withdrawn": ["1.*"]}, "such as 1.4.2"),
        (key | {"configurations": []}, "configurations"),
        (key | {"kind": "code", "minimum_generation": 2}, "only for kind"),
        (key | {"configurations": [CONFIGURATION], "minimum_generation": 2}, "no effect"),
        (key | {"pcrs": {"14": "0" * 64}}, "comes from each release"),
        (key | {"tee": "snp"}, "launch_measurements"),
        ({"minimum_version": "1", "sigstore": signer}, "not a Sigstore trusted root"),
        ({"minimum_version": "1", "sigstore": signer | {"issuer": ""}}, "issuer"),
        ({"minimum_version": "1", "sigstore": signer | {"identity": "x@refs/tags/*"}}, "not a pattern"),
    ):
        with pytest.raises(Malformed, match=words):
            load_trust(deployer.trust(tpm_roots=[], releases=[table]))


def test_the_values_of_a_code_release_must_have_the_pcr_of_the_code():
    def read(index):
        return read_any_values(
            canonical.encode({"version": 1, "release": "2", "pcrs": {index: "a" * 64}}), "it"
        )

    assert read("14").release == "2"
    with pytest.raises(Malformed, match="PCR 14 is missing"):
        read("4")


def test_a_signed_release_has_a_size_limit():
    largest = canonical.encode(release := SignedRelease(1, "", ("a signature",))).ljust(MAX_RELEASE_BYTES)
    assert SignedRelease.read(largest) == release
    with pytest.raises(Malformed, match="larger than 64 KiB"):
        SignedRelease.read(largest + b" ")


def test_a_signed_envelope_approves_a_file_only_as_an_in_toto_statement():
    digest = sha256(b"values")
    statement = {
        "_type": "https://in-toto.io/Statement/v1",
        "subject": [{"digest": {"sha256": digest.hex()}}],
    }
    _check_subject(IN_TOTO, canonical.encode(statement), digest)
    with pytest.raises(VerificationError, match="signs text/plain, which is not an in-toto statement"):
        _check_subject("text/plain", canonical.encode(statement), digest)
