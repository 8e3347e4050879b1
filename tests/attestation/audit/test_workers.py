"""An audit gives the same result and the same first error with worker processes as without them."""

import json
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given, settings
from hypothesis import strategies as st

from attestation.audit.entry_checks import certificate_in
from attestation.audit.package import EVENTS, MAX_LINE_BYTES
from attestation.audit.workers import pool, process, serve
from attestation.encoding import ed25519, jose
from attestation.encoding.keys import fingerprint
from attestation.errors import VerificationError
from attestation.records.log.chain import Chain
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed
from attestation.rules.policies.cedar_calls import Parsed
from attestation.verify import load_trust, verify_audit
from tests.support.released import LATER
from tests.support.waiting import wait_for

RELEASED = Path(__file__).parents[2] / "released"
# Both logs change their key. The first is batch-signed, and in the second each entry is signed.
BATCH, EACH = "3-cluster", "2"


class Sample:
    def __init__(self, name, folder):
        with zipfile.ZipFile(RELEASED / name / "audit.zip") as archive:
            archive.extractall(folder)
        self.events = next(folder.rglob(EVENTS))
        self.lines = self.events.read_bytes().splitlines()
        self.trust = load_trust(RELEASED / name / "trust.toml")

    def audit(self, count, lines=None, own_lines=0):
        """Returns the result or the error's text, and leaves the processes and own checks in attributes."""
        self.events.write_bytes(b"\n".join(lines or self.lines))
        self.processes, self.own_checks = [], 0
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pool, "OWN_LINES", own_lines)
            patch.setattr(pool, "CHUNK_BYTES", 8000)
            patch.setattr(pool, "worker_count", lambda: count)
            patch.setattr(subprocess, "Popen", partial(self._start, subprocess.Popen))
            patch.setattr(Chain, "admit", lambda *given, admit=Chain.admit: self._admit(admit, *given))
            try:
                return verify_audit(self.events.parent, self.trust, at=LATER, allow_simulated=True)
            except VerificationError as error:
                return str(error)
            finally:
                assert all(each.returncode is not None for each in self.processes)

    def _start(self, popen, *command, **options):
        self.processes.append(popen(*command, **options))
        return self.processes[-1]

    def _admit(self, admit, *given):
        self.own_checks += 1
        return admit(*given)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return {name: Sample(name, tmp_path_factory.mktemp("package")) for name in (BATCH, EACH)}


@pytest.mark.parametrize("name", [BATCH, EACH])
@pytest.mark.parametrize("count", [1, 2])
def test_workers_verify_most_entries_and_the_result_is_the_same(samples, name, count):
    sample = samples[name]
    alone = sample.audit(0)
    assert sample.own_checks == alone.entries
    assert sample.audit(count) == alone
    assert len(sample.processes) == count
    assert sample.own_checks < alone.entries / 2


def test_the_audit_does_not_verify_again_the_intents_that_a_worker_has_verified(tmp_path, monkeypatch):
    sample, messages, accepts = Sample("3-payments", tmp_path), [], ed25519._sodium_accepts
    monkeypatch.setattr(ed25519, "_sodium_accepts", lambda *case: messages.append(case[2]) or accepts(*case))
    tokens = (json.loads(line).get("signed_intent") for line in sample.lines)
    intents = {token.rpartition(".")[0].encode() for token in tokens if token}
    alone = sample.audit(0)
    assert intents <= set(messages)
    messages.clear()
    assert sample.audit(1) == alone
    assert len(intents & set(messages)) < len(intents) / 2


def test_the_audit_does_not_ask_cedar_again_for_the_verdicts_of_a_worker(tmp_path, monkeypatch):
    sample, asked, evaluate = Sample("3-payments", tmp_path), [], Parsed.recall
    monkeypatch.setattr(Parsed, "recall", lambda *given: asked.append(given) or evaluate(*given))
    monkeypatch.setattr(pool, "LINES_PER_POLICY", 0)
    alone, asked_alone = sample.audit(0), len(asked)
    asked.clear()
    assert sample.audit(1) == alone
    assert len(asked) < asked_alone / 2


def test_a_worker_reports_an_intent_only_if_its_callers_key_has_signed_it():
    signer, other = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
    key = signer.public_key().public_bytes_raw()
    genuine, forged = jose.sign({"step": 1}, signer, "JWT"), jose.sign({"step": 2}, other, "JWT")
    known = fingerprint(signer.public_key())
    cases = [(known, genuine), (known, forged), ("unknown", forged), (known, "?"), (known, 1)]
    bodies = (json.dumps({"request": {"caller": name}, "signed_intent": token}) for name, token in cases)
    reply = (checker := serve.Checker()).answer(serve.Request(key, [key], None, []))
    for body in bodies:
        checker.add_contents(body.encode(), reply)
    message = genuine.rpartition(".")[0].encode()
    assert reply.intents == {(key, signer.sign(message), message)}


def test_a_small_audit_starts_no_worker(samples):
    assert samples[BATCH].audit(2, own_lines=pool.OWN_LINES).entries
    assert not samples[BATCH].processes


@settings(max_examples=20, deadline=None)
@given(st.sampled_from([BATCH, EACH]), st.randoms(use_true_random=True))
def test_an_altered_log_gives_the_same_first_error(samples, name, random):
    lines = list(samples[name].lines)
    for index in random.sample(range(1, len(lines)), 2):
        line, at = lines[index], random.randrange(len(lines[index]))
        flipped = line[:at] + bytes([line[at] ^ 1]) + line[at + 1 :]
        lines[index] = random.choice([flipped, flipped, line[:at], lines[index - 1]])
    assert isinstance(error := samples[name].audit(0, lines), str)
    assert samples[name].audit(1, lines) == error


def test_a_line_that_cannot_be_read_does_not_hide_an_earlier_error(samples):
    sample, long = samples[BATCH], b"x" * (MAX_LINE_BYTES + 1)
    assert "line 8 is longer than" in sample.audit(2, [*sample.lines[:7], long])
    assert "line 7 (entry 6)" in sample.audit(2, [*sample.lines[:6], b"{}", long])


def test_a_verdict_applies_only_to_the_key_that_the_worker_used(samples, monkeypatch):
    sample, other = samples[BATCH], samples[EACH].trust.operators[0]
    monkeypatch.setattr(pool, "OWN_LINES", 0)
    monkeypatch.setattr(pool, "worker_count", lambda: 1)
    first = Signed.from_json(sample.lines[0])
    key = certificate_in(Entry.read(first), sample.trust).kernel_key.key
    ahead = pool.Workers(lambda: key, lambda: None)
    assert len(list(ahead.read_ahead(enumerate(sample.lines[:2], 1)))) == 2
    assert ahead.verified(2, key).signed == Signed.from_json(sample.lines[1])
    assert ahead.verified(2, other) is None


@pytest.mark.parametrize(
    "start",
    [
        "raise SystemExit",
        f"print('a greeting', flush=True); {process._START}",
        process._START.replace("sys.argv[1]", "'another installation'"),
        f"import os; os.write(1, {serve.framed(serve.READY)}); "
        "os.read(0, 1); os.write(1, (99).to_bytes(8) + b'\\x80\\x00')",
    ],
    ids=["ends", "prints", "other-code", "ends-in-a-reply"],
)
def test_the_audit_does_the_work_of_a_worker_that_fails(samples, monkeypatch, start):
    monkeypatch.setattr(process, "_START", start)
    assert samples[BATCH].audit(1).entries == samples[BATCH].own_checks


@pytest.mark.parametrize("greeting", [b"", serve.framed(serve.READY)], ids=["at-its-start", "later"])
def test_the_audit_ends_a_worker_that_hangs_and_does_its_work(samples, monkeypatch, greeting):
    monkeypatch.setattr(process, "_START", f"import os, signal; os.write(1, {greeting}); signal.pause()")
    monkeypatch.setattr(process, "REPLY_SECONDS", 0.2)
    # The requests then fill the pipe, which the worker never reads.
    monkeypatch.setattr(process, "PIPE_BYTES", 4096)
    assert samples[BATCH].audit(1).entries == samples[BATCH].own_checks


def test_the_audit_does_the_work_if_no_process_can_start(samples, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert samples[BATCH].audit(1).entries == samples[BATCH].own_checks


def test_a_worker_imports_nothing_from_the_working_folder(samples, monkeypatch, tmp_path):
    (tmp_path / "msgspec.py").write_text("open('imported', 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    assert samples[BATCH].audit(1).entries > samples[BATCH].own_checks
    assert not (tmp_path / "imported").exists()


UNGUARDED = """
import sys, threading
from attestation.audit.workers import pool
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
pool.worker_count = lambda: 1
workers = pool.Workers(Ed25519PrivateKey.generate().public_key, lambda: None)
lines = workers.read_ahead(enumerate([b"x" * 999] * 9999))
def read():
    for _ in range(2000):
        next(lines)
    print(open("/proc/thread-self/children").read(), flush=True)
    sys.stdin.read()
threading.Thread(target=read).start()
"""


def test_a_worker_ends_when_a_program_with_threads_and_no_main_guard_is_killed(tmp_path):
    (script := tmp_path / "program.py").write_text(UNGUARDED)
    with subprocess.Popen([sys.executable, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
        command = Path(f"/proc/{int(program.stdout.readline())}/cmdline")
        assert b"serve" in command.read_bytes()
        program.kill()
    wait_for(lambda: not command.exists() or not command.read_bytes())
