"""Startup checks that upstream programs cannot access the kernel's files, secrets and devices."""

import re
from pathlib import Path

from appliance.custody.tokens import softhsm
from appliance.gateway.programs import TPM_DEVICES, Programs
from appliance.runtime.config import Config, credential_files
from appliance.transparency.service import PRIVATE_KEY
from attestation.errors import FailedPrecondition


def open_programs(config: Config) -> Programs:
    upstreams = config.gateway.programs
    programs = Programs(upstreams, _guarded(config) if upstreams else ())
    for name, each in upstreams.items():
        if each.user is None and not config.state.own_certificate().platform.simulated:
            raise FailedPrecondition(
                f"the upstream {name} needs a user of its own, since this hardware is not simulated"
            )
        programs.check(name)
    return programs


def _guarded(config: Config) -> list[Path]:
    of_token = (config.hsm.pin_file, config.hsm.sealed_pin) if config.hsm else ()
    key_store = config.key_store.folder if config.key_store else None
    credentials = [
        path for _, path in credential_files(config.transparency, config.telemetry, config.notifications)
    ]
    credentials += config.database.credential_files if config.database else ()
    credentials += [config.transparency_dir / PRIVATE_KEY] if config.transparency_dir else ()
    named = [config.state_dir, *of_token, key_store, config.tpm.swtpm_state, *credentials, *TPM_DEVICES]
    tpm = re.findall(r"[:=](/[^,]*)", config.tpm.tcti)
    return [*filter(None, named), *map(Path, tpm), *softhsm.token_folders()]
