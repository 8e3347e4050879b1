"""Continues a rig on a new machine, without the network."""

import io
from contextlib import contextmanager
from dataclasses import replace

import pytest

from appliance.custody.export.archive import ArchiveReader
from appliance.host import disk
from appliance.identity.enrolment import enrol
from appliance.runtime.custody import open_machine
from appliance.runtime.succession.arrival import StateReceiver
from attestation.encoding.keys import Jwk
from attestation.errors import VerificationError
from attestation.records.identity.recovery import Recovery
from tests.support.succession import (
    RECOVERY_KEY,
    spare_machine,
)
from tests.support.tee import now, operator_of


@contextmanager
def recovered(rig, provision):
    """Continues the rig on another machine, from a backup that is taken now."""
    rig.operator.backups.take(file := io.BytesIO())
    rig.stop()
    with spare_machine(rig, provision) as spare:
        root, reader = rig.key("operator"), ArchiveReader([file.getvalue()])
        disk.make_folder(spare.config.state_dir)
        arrival = StateReceiver(spare.config, open_machine(spare.config), root.public_key())
        arrival.prepare(reader.header.certificate)
        request = arrival.deliver(reader.open_key(RECOVERY_KEY).secret, [file.getvalue()])
        with arrival.offer(
            Recovery(1, Jwk.of(root.public_key()), request, now(), "Lost").sign(root)
        ) as pending:
            with pytest.raises(VerificationError, match="claims to continue"):
                enrol(operator_of(rig.folder), pending, [], now())
            pending.accept(enrol(replace(operator_of(rig.folder), succeeding=True), pending, [], now()))
        with spare.accepted():
            rig.config = spare.config
            rig.start()
            yield
            rig.stop()
