"""Runs `gec demo` or `gec bench` with appliances that are forked from it and have ready-made TPMs."""

import json
import multiprocessing
import shutil
from functools import partial

from appliance.cli import main
from appliance.dev import bench, demo, folders
from tests.support import forks


def with_quick_appliances(tpms, *arguments):
    """Returns the exit code and the JSON report. Each appliance takes the next of the folders `tpms`."""
    with forks.child(*arguments, "--json", function=partial(_main, tpms), pipe_errors=True) as process:
        errors, report = process.stderr.read(), process.stdout.read()
        code = process.wait(90)
    assert "Traceback" not in errors, errors
    assert json.loads(report)["ok"] == (code == 0)
    return code, json.loads(report)


def _main(tpms):
    def starting(folder, *options, gec=None):
        folders.claim(folder.path, "dev", folder.names)
        shutil.move(tpms.pop(0), folder.tpm)
        # Both commands start their appliances before they use gRPC, which does not survive a fork.
        return forks.child(
            "dev", f"--dir={folder.path}", *options, context=multiprocessing.get_context("fork")
        )

    # A daemon may not have children.
    multiprocessing.current_process().daemon = False
    bench.starting = demo.starting = starting
    main()
