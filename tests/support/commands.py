"""Runs the `gec` command as a user does."""

import json
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

from typer.testing import CliRunner

from appliance.cli import make_app
from appliance.dev.appliance import starting, wait_until_ready
from appliance.dev.processes import GEC, child
from tests.support import forks


def gec(*arguments, cold=False, **options):
    """Runs `gec`. It forks to avoid the import time, unless `cold` or an option needs a new interpreter."""
    words = list(map(str, arguments))
    if not cold and options.keys() <= {"cwd", "input", "env"}:
        done = forks.run(words, 90, **options)
    else:
        done = subprocess.run([*GEC, *words], capture_output=True, text=True, timeout=90, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def offline(*words):
    """Runs a command in this process, and returns its exit code and its output on one line."""
    done = CliRunner().invoke(make_app(words[0]), [*map(str, words)], catch_exceptions=False)
    return done.exit_code, " ".join(done.output.split())


def gec_json(*arguments, **options):
    """Returns the exit code and the JSON object on standard output."""
    done = gec(*arguments, "--json", **options)
    report = json.loads(done.stdout)
    assert report["ok"] == (done.returncode == 0)
    return done.returncode, report


@contextmanager
def serving(config, *, cold=False):
    """Runs `gec serve` in a forked process, or in a new interpreter if `cold` is set."""
    words = "serve", "--config", str(config), "--json"
    with child([*GEC, *words]) if cold else forks.child(*words) as process:
        report = json.loads(process.stdout.readline())
        assert report["ok"], report
        yield process, report


def processes_where(matches):
    """Returns the ids of the live processes whose folder under /proc satisfies `matches`."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if matches(folder) and stat(folder)[0] != "Z":
                found.append(int(folder.name))
    return found


def stat(folder):
    """Returns a process's `stat` fields: state, parent, group, session and so on."""
    return (folder / "stat").read_text().rpartition(")")[2].split()


def children_of(pid):
    return processes_where(lambda folder: stat(folder)[1] == str(pid))


def alive(pids):
    return processes_where(lambda folder: int(folder.name) in pids)


@contextmanager
def spawned(folder, *options, cold=False):
    """Runs `gec dev` in a forked process, or in a new interpreter if `cold` is set."""
    folder.ready.unlink(missing_ok=True)
    words = "dev", f"--dir={folder.path}", *options
    with starting(folder, *options) if cold else forks.child(*words) as process:
        yield process, wait_until_ready(folder, process)
