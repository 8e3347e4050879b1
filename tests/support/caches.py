"""
Caches for pure functions that the tests call again and again with the same input.

Each key is the complete input, and no failure is cached, so a changed input is always checked anew.
"""

import ctypes
import json
import ssl
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache
from unittest.mock import patch

import cedarpy
import msgspec

from appliance import examples
from appliance.authoring.folder import read_folder
from appliance.custody import code, measurements
from appliance.dev import seeding
from appliance.guest import boot
from appliance.runtime import custody
from attestation.encoding import cose
from attestation.platforms.certificates import X509
from attestation.rules.policies import reachability

# This keeps the library loaded. Otherwise, each connection to swtpm loads and unloads it.
with suppress(OSError):
    ctypes.CDLL("libtss2-tcti-swtpm.so.0")


def for_every_process():
    """Returns the replacements that the fork server makes too."""
    # Each start of a real kernel hashes all source files three times.
    digest = cache(code.code_digest)
    replacements = [(module, "code_digest", digest) for module in (code, measurements, custody, boot)]
    # OpenSSL parses the file of the system's CAs at once, but reads their folder only when it needs one.
    if folder := ssl.get_default_verify_paths().capath:
        replacements.append(
            (ssl.SSLContext, "set_default_verify_paths", lambda own: own.load_verify_locations(capath=folder))
        )
    return replacements


@contextmanager
def caching(*, checks):
    """Mutation testing disables the product's `checks` one by one, so it must not cache their results."""
    validate = cache(lambda text, schema, real=cedarpy.validate_policies: real(text, json.loads(schema)))
    replacements = [
        *for_every_process(),
        # The kernel, its receipt store and each audit verify the same signatures.
        (cose, "_verify_ed25519", lru_cache(1 << 14)(cose._verify_ed25519.__wrapped__)),
        # Each kernel loads the same example policy.
        (cedarpy, "policies_to_json_str", cache(cedarpy.policies_to_json_str)),
        (cedarpy, "validate_policies", lambda text, schema, **_: validate(text, msgspec.json.encode(schema))),
        (cedarpy.PolicySet, "from_str", staticmethod(lru_cache(256)(cedarpy.PolicySet.from_str))),
        # Each kernel is seeded from the same example files, with keys of its own.
        (seeding, "signed_bundle", _signed_example),
    ]
    if checks:
        replacements.append((X509, "read", lru_cache(256)(X509.read)))
        replacements.append((reachability, "check", _once_for_each_input(reachability.check)))
    with ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        yield


def _once_for_each_input(check):
    """Skips the check of policies that have passed it before."""
    passed = set()

    def check_once(name, rules, *more):
        rules = tuple(rules)
        # A rule's scope and conditions are parsed from its text.
        if (key := (name, *(rule.text for rule in rules), repr(more))) not in passed:
            check(name, rules, *more)
            passed.add(key)

    return check_once


def _signed_example(folder, source):
    assert source == examples.FOLDER
    return seeding.sign_bundle(folder, _example_profile())


@cache
def _example_profile():
    return read_folder(examples.FOLDER).build()[0].profile
