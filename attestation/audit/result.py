"""The result of an audit."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from attestation.records.governance.replay_summary import ReplaySummary
from attestation.records.identity.certificate import KeyCustody
from attestation.records.identity.id_token import Person

NOT_COSIGNED = "No platform key cosigns the log, so anyone with access to the HSM could have written it."
OWN_SERVICE = "According to the trust file, the log's only transparency service is the operator's own."
RESTORED = "The operator has restored the log from a backup, so entries may be lost."
DAMAGED = "A kernel has found the stored log damaged."
REPLACED = "An operator and a second human have replaced a party's keys, without that party's signature."
ARRIVED = (
    "Objects were transferred from another log. Only an audit of that log shows who granted their mandates."
)
REPLAY_UNCHECKED = (
    "Publishers signed a policy replay that this audit did not compute again. That needs the whole log."
)


@dataclass(frozen=True)
class PolicyInForce:
    """A policy bundle that was in force from `log_index` and the time `since` until the next bundle."""

    cap_profile_id: str
    serial: int
    cap_profile_hash: str
    log_index: int
    since: datetime


@dataclass(frozen=True)
class SignedReplay:
    """
    The result of a policy replay that publishers signed with the bundle which was loaded at `log_index`.

    - `status`: "confirmed" or "false" if the audit computed the result again, and otherwise "unchecked".
    - `signed`: the result that the publishers signed. `computed`: the true one, if that differs.
    - `decisions_since`: the number of decisions between the last entry that was replayed and the load. The
      signed result says nothing about those.
    """

    log_index: int
    serial: int
    cap_profile_hash: str
    status: Literal["confirmed", "false", "unchecked"]
    signed: ReplaySummary
    decisions_since: int | None = None
    computed: ReplaySummary | None = None


@dataclass(frozen=True)
class Restoration:
    """
    A point at which the operator restored the log from a backup.

    - `reason`: the reason that the operator gave.
    - `entries_kept`: the number of entries in the backup.
    - `entries_known_lost`: the number of later entries that the TPM knew of. More may have been lost.
    - `new_tpm`: whether the log continued on another TPM.
    """

    log_index: int
    at: datetime
    reason: str
    entries_kept: int
    entries_known_lost: int
    new_tpm: bool


@dataclass(frozen=True)
class Failover:
    """
    A point at which the operator promoted a shadow (a standby kernel) to continue the log.

    `from_kernel` and `to_kernel` are kernel ids. The previous kernel did not sign this handover.
    """

    log_index: int
    at: datetime
    from_kernel: str
    to_kernel: str


@dataclass(frozen=True)
class MachineChange:
    """
    A point at which the log passed to a new machine and a new key, other than by a failover.

    `kind` is "move" if the old kernel handed the log over whole. It is "recovery" if the new machine
    continued from a backup, and the result then has a `Restoration` too.
    """

    log_index: int
    at: datetime
    kind: Literal["move", "recovery"]
    from_kernel: str
    to_kernel: str


@dataclass(frozen=True)
class ObjectTransfer:
    """
    A transfer of an object to or from another kernel, as recorded in the audited log.

    `arrived` is true for an incoming transfer. `other_log` is the id of the log that has the rest of the
    object's history, and `transition_id` is the transfer's id in both logs.
    """

    log_index: int
    so_id: str
    transition_id: str
    arrived: bool
    other_log: str


@dataclass(frozen=True)
class KeyReplacement:
    """
    A point at which a party got a new key without the signature of any of its earlier keys.

    - `key_fingerprint`: the new key. `reason`: the reason that its holder gave.
    - `operator_id`: the operator that approved it, or None for the root key.
    - `second_human_id`: the human that also approved it. Check that this is a real, independent person.
    - `second_human_since`: when that human was registered or, if later, had its own keys replaced.
    """

    log_index: int
    at: datetime
    party_id: str
    key_fingerprint: str
    reason: str
    operator_id: str | None
    second_human_id: str
    second_human_since: datetime


@dataclass(frozen=True)
class Damage:
    """
    A report that a kernel found its stored log altered and stopped.

    `log_index` is the index of the entry that contains the report, not of the damaged entry.
    """

    log_index: int
    detected_at: datetime
    reason: str


@dataclass(frozen=True)
class AuditedSegment:
    """
    A segment of an archive that the audit has read: the file `name`, with entries `start` to `size` - 1.

    `operators` and `auditors` are those who have signed that they hold exactly this segment, and `archived`
    says whether the kernel has archived its first entry. The log records signatures and archiving after the
    segment's end, so the audit sees them only if it has also read those later entries.
    """

    name: str
    start: int
    size: int
    root_hash: str
    exported_at: datetime
    archived: bool = False
    operators: tuple[str, ...] = ()
    auditors: tuple[str, ...] = ()


@dataclass(frozen=True)
class SignInChecks:
    """
    How many of the company sign-ins in a package were checked against their provider.

    - `verified`: those whose ID token verified under the trust file's `identity_providers`.
    - `without_provider`: those that were not checked, because the trust file lists no provider.
    - `without_token` and `erased`: those whose token is not in the package, or was erased by an operator.
    - `people`: who the pseudonyms are, according to the tokens that this audit verified.
    """

    verified: int = 0
    without_provider: int = 0
    without_token: int = 0
    erased: int = 0
    people: tuple[Person, ...] = field(default=(), repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Returns a sentence for each reason why sign-ins were not checked."""
        reasons = {
            "the trust file lists no identity_providers": self.without_provider,
            "the package lacks their ID tokens (export with --with-sign-ins)": self.without_token,
            "an operator has erased their ID tokens": self.erased,
        }
        return tuple(
            f"Company sign-ins are not independently verified ({count} of them), because {reason}."
            for reason, count in reasons.items()
            if count
        )


@dataclass(frozen=True)
class AuditResult:
    """
    The result of `verify_audit`. It describes the log only up to `exported_at`.

    Check `simulated` and `warnings` before relying on it.

    - `kernel_id`: the fingerprint of the log's latest signing key.
    - `level`: the lowest level that any manifest's evidence supports.
    - `simulated`: whether any manifest was issued on simulated hardware.
    - `entries`, `checkpoints`, `receipts` and `manifests`: the number of records of each kind that were
      verified.
    - `root_hash`: the Merkle root hash of the last checkpoint.
    - `cosigned_from`: the log index from which a TPM key also signs the log. From there on, access to the HSM
      alone is not enough to forge the log. The value is None if no TPM key signs it.
    - `vouched_by`: descriptions of who vouches that the TPM is genuine.
    - `covers`: the package's scope: "log", "object", "session" or "period".
    - `part`: the object's or session's id, or the period as START/END (`..` for an open end). None for a
      whole log.
    - `completeness`: sentences that say what the package contains, and how far its completeness is verified.
    - `decisions_replayed`: the number of decisions that were evaluated again, all with the recorded result.
    - `policies`: which policy bundle was in force when.
    - `restorations`, `damage` and `failovers`: each restore, report of damage and promotion of a standby.
    - `registered_by` and `witnessed_by`: the independent transparency services that registered the last
      checkpoint, and the witnesses that cosigned it.
    - `consistent_with`: the number of earlier checkpoints and reply records (see `on_record` in `Client`)
      that the log was checked against.
    - `batch_signed`: whether some entries have no signature of their own. A signed checkpoint covers those
      entries.
    - `moves`: the incoming and outgoing transfers of objects.
    - `key_custody`: "tpm" if any of the log's keys was in TPM custody.
    - `hardware_warnings`: warnings from the manifests' evidence, such as a TDX status that the trust file
      accepts temporarily.
    - `key_replacements`: each replacement of a party's lost keys in the whole log, whatever the scope.
    - `continued_from`: the number of entries that an earlier audit verified, if this one went on from its
      saved state.
    - `signed_replays`: the policy replays that publishers signed with their bundles.
    - `machine_changes`: each move to a new machine, and each recovery on one.
    - `sign_ins`: how many company sign-ins were checked against their provider, and who signed in.
    - `segments`: the segments of an archive that this audit has read, and who has signed that they hold a
      copy of each.
    - `archive_warnings`: a warning for each `latest.zip` of an archive that is not part of the verified log.
    """

    kernel_id: str
    level: int
    simulated: bool
    entries: int
    checkpoints: int
    receipts: int
    manifests: int
    root_hash: str
    exported_at: datetime
    cosigned_from: int | None = None
    vouched_by: tuple[str, ...] = ()
    covers: str = "log"
    part: str | None = None
    completeness: str = ""
    decisions_replayed: int = 0
    policies: tuple[PolicyInForce, ...] = ()
    restorations: tuple[Restoration, ...] = ()
    damage: tuple[Damage, ...] = ()
    registered_by: tuple[str, ...] = ()
    witnessed_by: tuple[str, ...] = ()
    consistent_with: int = 0
    failovers: tuple[Failover, ...] = ()
    batch_signed: bool = False
    moves: tuple[ObjectTransfer, ...] = ()
    key_custody: KeyCustody = "hsm"
    hardware_warnings: tuple[str, ...] = ()
    key_replacements: tuple[KeyReplacement, ...] = ()
    continued_from: int = 0
    signed_replays: tuple[SignedReplay, ...] = ()
    sign_ins: SignInChecks = SignInChecks()
    segments: tuple[AuditedSegment, ...] = ()
    machine_changes: tuple[MachineChange, ...] = ()
    archive_warnings: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Returns sentences about weaknesses that did not cause the verification to fail."""
        found = {
            NOT_COSIGNED: self.cosigned_from is None,
            OWN_SERVICE: not self.registered_by,
            RESTORED: self.restorations,
            DAMAGED: self.damage,
            REPLACED: self.key_replacements,
            ARRIVED: any(each.arrived for each in self.moves),
            REPLAY_UNCHECKED: any(each.status == "unchecked" for each in self.signed_replays),
        }
        false = (
            f"The publishers of the policy bundle with serial {each.serial} signed a FALSE replay: "
            f"{each.signed.differences(each.computed)}."
            for each in self.signed_replays
            if each.computed
        )
        general = (text for text, applies in found.items() if applies)
        unsigned = (
            f"{each.name} has the right entries, but is not a segment that was signed for: the kernel "
            "archived those entries in segments that start or end elsewhere."
            for each in self.segments
            if each.archived and not (each.operators and each.auditors)
        )
        archive = *unsigned, *self.archive_warnings
        return (*false, *general, *archive, *self.sign_ins.warnings, *self.hardware_warnings)
