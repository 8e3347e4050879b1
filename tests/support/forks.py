"""Runs `gec` in a process that is forked from a server with the modules already loaded.

The tests run `gec` hundreds of times, and imports would otherwise take most of each run.
"""

import ctypes
import json
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from multiprocessing import forkserver, popen_forkserver
from multiprocessing.connection import Connection, wait
from pathlib import Path
from subprocess import CompletedProcess, TimeoutExpired

from appliance.cli import COMMANDS, main
from tests.support.waiting import wait_for

PR_SET_PDEATHSIG = 1
CONTEXT = multiprocessing.get_context("forkserver")
PRELOADED = [
    __name__,
    *(f"appliance.cli.{place.split('.')[0]}" for place in COMMANDS),
    *(
        "appliance.api.mcp_server",
        "appliance.client",
        "appliance.dev.appliance",
        "appliance.host.database_copy",
        "appliance.runtime.server",
        "appliance.runtime.provisioning",
        "appliance.transparency.server",
        "appliance.authoring.policy_tests",
        "attestation.verify",
        "anyio._backends._asyncio",
        "httpcore",
        "typer._adapters",
        "uvicorn.lifespan.off",
        "tests.soak.faulty",
        "tests.support.guest",
        # This module must be imported last.
        "tests.support.preloaded",
    ),
]
CONTEXT.set_forkserver_preload(PRELOADED)


def _enter(folder, environment):
    # Linux kills this process when the fork server ends, and the fork server ends with the tests.
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if (alive := vars(forkserver._forkserver).pop("_forkserver_alive_fd", None)) is not None:
        os.close(alive)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)


def _become_gec(arguments, folder, environment, streams):
    _enter(folder, environment)
    for number, path in enumerate(streams):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND if number else os.O_RDONLY), number)
    sys.argv, sys.stdin = ["gec", *arguments], os.fdopen(0)
    main()


@contextmanager
def forked(arguments, cwd=None, text="", env=None):
    """Yields the process, and the files that hold its standard output and standard error."""
    with tempfile.TemporaryDirectory(prefix="gec-test-") as name:
        streams = _, out, errors = [Path(name, each) for each in ("in", "out", "errors")]
        for path, content in zip(streams, (text, "", ""), strict=True):
            path.write_text(content)
        given = arguments, Path(cwd or ".").absolute(), dict(env or os.environ), streams
        (process := CONTEXT.Process(target=_become_gec, args=given, daemon=True)).start()
        try:
            yield process, out, errors
        finally:
            process.terminate()
            process.join(15)
            process.kill()


class Child:
    """Wraps a forked process and its pipes in the methods of `subprocess.Popen` that the tests use."""

    def __init__(self, function, arguments, pipe_errors=False, context=CONTEXT):
        (its_in, stdin), (stdout, its_out) = os.pipe(), os.pipe()
        stderr, its_errors = os.pipe() if pipe_errors else (None, os.dup(2))
        with Connection(its_in) as first, Connection(its_out) as second, Connection(its_errors) as third:
            given = function, arguments, Path.cwd(), dict(os.environ), (first, second, third)
            self._process = context.Process(target=_become, args=given, daemon=True)
            self._process.start()
        self.pid, self._lock = self._process.pid, threading.Lock()
        self.stdin, self.stdout = os.fdopen(stdin, "w"), os.fdopen(stdout, errors="replace")
        self.stderr = stderr and os.fdopen(stderr, errors="replace")

    def poll(self):
        with self._lock:
            return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        if self.poll() is None and not wait([self._process.sentinel], timeout):
            raise TimeoutExpired(f"process {self.pid}", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.terminate()
        with suppress(TimeoutExpired):
            self.wait(15)
        self.kill()
        self.wait()
        for stream in filter(None, (self.stdout, self.stderr, self.stdin)):
            stream.close()


def _become(function, arguments, folder, environment, streams):
    _enter(folder, environment)
    os.setpgid(0, 0)
    for number, stream in enumerate(streams):
        os.dup2(stream.fileno(), number)
        stream.close()
    sys.argv, sys.stdin = ["gec", *arguments], os.fdopen(0)
    function()


def child(*arguments, function=main, **options):
    """Runs `gec`, or another function that reads `sys.argv`, until the `with` block ends."""
    return Child(function, list(map(str, arguments)), **options)


def _main_with_new_stdout():
    # The fork server's object remembers whether its own output could seek.
    sys.stdout = os.fdopen(1, "w", closefd=False)
    main()


def start(arguments, folder, environment, streams):
    """Runs `gec` on these streams. The process is not among the children that any thread's start polls."""
    given = _main_with_new_stdout, arguments, folder, environment, streams
    return popen_forkserver.Popen(CONTEXT.Process(target=_become, args=given, daemon=True))


def run(arguments, timeout, **options):
    with forked(arguments, options.get("cwd"), options.get("input") or "", options.get("env")) as (
        process,
        out,
        errors,
    ):
        process.join(timeout)
        assert process.exitcode is not None, f"{arguments} has not ended"
        return CompletedProcess(arguments, process.exitcode, out.read_text(), errors.read_text())


@contextmanager
def transparency_process(folder, issuers, address):
    """Runs a transparency service as `gec dev` does."""
    options = f"--dir={folder}", *(f"--issuer={each}" for each in issuers), f"--listen={address}", "--json"
    with forked(["transparency", "serve", *options]) as (process, out, errors):
        wait_for(lambda: out.read_text().endswith("\n") or not process.is_alive())
        yield json.loads(out.read_text())["url"]
        assert "Traceback" not in errors.read_text(), errors.read_text()
