"""Puts a bundle's source folder in force on a running development appliance, whose keys are all at hand."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from appliance import examples
from appliance.authoring.folder import Source
from appliance.authoring.warnings import warnings_for
from appliance.dev.layout import OPERATOR, DevFolder
from appliance.dev.seeding import connect, sign_bundle
from attestation.errors import VerificationError
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.so_type import SoType
from attestation.rules.declarations import parse_declaration

PERMIT_NOTHING = (
    '@id("not-in-the-folder")\n'
    'permit (principal, action in Action::"soos:transition", resource) when { false };\n'
)


@dataclass(frozen=True)
class Loaded:
    cap_profile_hash: str
    serial: int
    # This is false if the same bundle was already in force.
    changed: bool
    # The ids of the types that were not registered before.
    registered: list[str]
    # The ids of the registered types for which the folder has no policy set. Their actions are now denied.
    without_policy: list[str]
    warnings: list[str]


def load(folder: DevFolder, source: Source, address: str | None = None) -> Loaded:
    """
    Builds, signs and loads the bundle, and then registers its new types.

    It changes nothing if the source is invalid, or declares a registered type differently. The default
    `address` is the one in ready.json.
    """
    policy, declarations = source.build()
    with connect(folder, address or folder.read_ready().grpc, OPERATOR) as operator:
        types = [parse_declaration(text, "a registered type") for text in operator.list_types()]
        new = _new_types(source, declarations, types)
        others = [each for each in types if each.cedar_policy_set_uri not in policy.profile.policy_sets]
        in_force = operator.kernel.manifest.claims
        serial = int(in_force.ptd_current_version or 0)
        profile = replace(_covering(policy.profile, others), serial=max(serial, policy.profile.serial))
        if changed := profile.hash != in_force.cap_profile_hash:
            profile = replace(profile, serial=max(serial + 1, profile.serial))
            operator.load_policy(sign_bundle(folder, profile))
        registered = [operator.register_type(text) for text in new]
    denied = [each.so_type_id for each in others if each.cedar_policy_set_uri != examples.BOOKING_POLICY_URI]
    return Loaded(profile.hash, profile.serial, changed, registered, denied, warnings_for(policy))


def _new_types(source: Source, declarations: Sequence[SoType], registered: Sequence[SoType]) -> list[str]:
    """Returns the text of each declaration that is not registered yet."""
    known, new = {each.so_type_id: each for each in registered}, []
    for path, declaration in zip(source.index.types, declarations, strict=True):
        if declaration.so_type_id not in known:
            new.append(source.texts[path])
        elif declaration != known[declaration.so_type_id]:
            raise VerificationError(
                f"{path} differs from the registered type {declaration.so_type_id}, which cannot change; "
                "run `gec dev` with a new folder, or give the type a new so_type_id and cedar_policy_set_uri"
            )
    return new


def _covering(profile: CapProfile, others: Sequence[SoType]) -> CapProfile:
    """Adds a policy set for each of the other types, because a bundle must cover every registered type."""
    sets = {each.cedar_policy_set_uri: PERMIT_NOTHING for each in others}
    if examples.BOOKING_POLICY_URI in sets:
        sets[examples.BOOKING_POLICY_URI] = examples.BOOKING_POLICY
    edges = (edge for each in others for edge in each.state_machine.transitions)
    groups = {edge.approval.group for edge in edges if edge.approval} - {*profile.groups}
    return replace(profile, policy_sets=profile.policy_sets | sets, groups=(*profile.groups, *sorted(groups)))
