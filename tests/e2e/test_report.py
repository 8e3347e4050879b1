"""Tests the report for a regulator in a browser."""

import os
import pty
import shutil
import subprocess
from html.parser import HTMLParser

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.client import mandate_id
from appliance.dev.processes import GEC
from attestation.audit import verifier
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.report import timeline
from attestation.audit.report.page import run_with_report
from attestation.verify import load_trust
from tests.support.bank import Bank
from tests.support.browser import HOSTILE, QUIET, installed
from tests.support.commands import gec_json
from tests.support.escalations import ASK
from tests.support.outcomes import denied, held
from tests.support.rig import CHECK, CONFIRM, grant, reasoning
from tests.support.rollback import recover, snapshot
from tests.support.tee import now


class Page(HTMLParser):
    """Parses the DOM that a browser built, and groups its text by the latest element that has an id."""

    def __init__(self, path):
        super().__init__()
        browser = installed("chromium")
        self.tags, self.attributes, self.text, self._part = set(), set(), {}, "head"
        command = [browser, "--headless", *QUIET, f"--user-data-dir={path.parent / 'profile'}", "--dump-dom"]
        command += ["--no-sandbox"] * (os.geteuid() == 0)
        self.feed(
            subprocess.run([*command, path.as_uri()], capture_output=True, text=True, check=True).stdout
        )

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}
        self._part = dict(attributes).get("id", self._part)

    def handle_data(self, data):
        self.text[self._part] = self.text.get(self._part, "") + data


def report_of(package, trust, out):
    return gec_json("verify", "audit", package, "--trust", trust, "--allow-simulated", "--html", out)[0]


def test_the_report_tells_the_story_and_its_users_text_stays_text(own_rig, tmp_path):
    rig = own_rig
    target, root, session = rig.engage()
    rig.agent.mandates.delegate(root, grant())
    with denied("POLICY_DENY"):
        session.transition(CONFIRM)
    hem_id = held(session, CHECK, reasoning(goal=f"goal {HOSTILE}"), **ASK)
    rig.principal.escalations.approve(hem_id, rationale=f"rationale {HOSTILE}\u202e")
    rig.principal.revoke_mandate(mandate_id(root), f"reason {HOSTILE}")
    backup = snapshot(rig, tmp_path / "backup")
    rig.booking()
    recover(rig, backup, reason=f"recovery {HOSTILE}")
    rig.auditor.export_audit(tmp_path / "audit")
    assert report_of(tmp_path / "audit", rig.folder.trust, tmp_path / "report.html") == 0

    page = Page(tmp_path / "report.html")
    assert page.tags.isdisjoint({"script", "img", "link", "iframe", "form"})
    assert page.attributes.isdisjoint({"src", "onerror"})
    for part, expected in {
        "verdict": ["Verified, on SIMULATED hardware", "3 decisions"],
        "warnings": ["operator's own", "restored"],
        "incidents": [f"recovery {HOSTILE}", "1 entries are known to be lost"],
        "trust": [rig.kernel_id, "level 2 of 3"],
        "policies": [rig.log.state.require_policy().hash],
        "objects": [target.so_id, f"sub-agent may take {CHECK}", "revoked at entry", f"goal {HOSTILE}"],
        "denials": [f"{CONFIRM}: POLICY_DENY"],
        "humans": ["APPROVE", f"rationale {HOSTILE}\\u202e", f"reason {HOSTILE}"],
    }.items():
        assert [words for words in expected if words not in page.text[part]] == []


def test_a_refused_package_replaces_an_earlier_report_and_shows_none_of_its_entries(demo, tmp_path):
    package, out = shutil.copytree(demo.folder / "audit", tmp_path / "audit"), tmp_path / "report.html"
    assert (report_of(package, demo.trust, out), "CONFIRMED" in out.read_text()) == (0, True)
    events = package / "events.jsonl"
    events.write_text(events.read_text().replace('"to_state":"CONFIRMED"', '"to_state":"CANCELLED"'))
    assert (report_of(package, demo.trust, out), "INQUIRY" in out.read_text()) == (1, False)
    assert Page(out).text["verdict"].split()[:2] == ["Refused", "events.jsonl"]
    assert report_of(package, demo.trust, tmp_path / "nowhere/report.html") == 2


def test_a_report_replaces_only_a_report_and_none_outlives_a_failed_run(demo, tmp_path):
    package, out = shutil.copytree(demo.folder / "audit", tmp_path / "audit"), tmp_path / "report.html"
    assert report_of(package, demo.trust, package / "events.jsonl") == 2
    assert report_of(package, demo.trust, out) == 0
    assert (report_of(package, tmp_path / "no-trust.toml", out), out.read_text()) == (2, "")


def test_a_report_that_is_cut_says_so(demo, tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "MAX_ROWS", 5)
    brief, out = AuditOptions(load_trust(demo.trust), now(), True), tmp_path / "report.html"
    run_with_report(lambda own: verifier.audit(demo.folder / "audit", own, ()), brief, out)
    assert ("stop before entry" in out.read_text(), "CONFIRMED" in out.read_text()) == (True, False)


def test_a_terminal_gets_a_progress_bar(demo):
    screen, terminal = pty.openpty()
    command = [*GEC, "verify", "audit", demo.folder / "audit", "--trust", demo.trust, "--allow-simulated"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        shown = b""
        while b"100%" not in shown:
            shown += os.read(screen, 4096)
        assert b"Verifying" not in process.stdout.read()
    for end in screen, terminal:
        os.close(end)
    assert (process.returncode, b"Verifying" in shown) == (0, True)


def test_the_report_shows_fields_denied_creations_automatic_pauses_and_added_keys(own_rig, tmp_path):
    rig, bank = own_rig, Bank(own_rig, treasurers=1)
    bank.load(pause={"denials": 1, "window": "PT1H"})
    bank.human(1).keys.add(Ed25519PrivateKey.generate())
    bank.create(reference=f"PAY-1 {HOSTILE}")
    with denied("ZONE_A_NOT_UNIQUE"):
        bank.create(200, reference=f"PAY-1 {HOSTILE}")
    rig.auditor.export_audit(tmp_path / "audit")
    assert report_of(tmp_path / "audit", rig.folder.trust, tmp_path / "report.html") == 0
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert f"reference PAY-1 {HOSTILE}" in "".join(page.text.values())
    assert "amount = 200" in page.text["denials"]
    assert all(words in page.text["other"] for words in ("Adds the key", "Pauses agent"))
