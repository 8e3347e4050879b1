"""Tests the report for a regulator in a browser."""

import os
import pty
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from playwright.sync_api import sync_playwright

from appliance.client import mandate_id
from appliance.dev.processes import GEC
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.report.page import audit_with_report
from attestation.errors import Malformed
from attestation.verify import load_trust
from tests.support.bank import Bank
from tests.support.browser import HOSTILE, QUIET, headless_chromium
from tests.support.commands import gec_json
from tests.support.escalations import ASK
from tests.support.outcomes import denied, held
from tests.support.reports import Page
from tests.support.rig import CHECK, CONFIRM, grant, reasoning
from tests.support.rollback import recover, snapshot
from tests.support.tee import now


def chromium(path, *flags):
    command = [headless_chromium(), "--headless", *QUIET, f"--user-data-dir={path.parent / 'profile'}"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    return subprocess.run(
        [*command, *flags, path.as_uri()], capture_output=True, text=True, check=True
    ).stdout


def opened(path):
    """Returns the page as the browser has built it."""
    return Page(chromium(path, "--dump-dom"))


def report_of(package, trust, out, *more):
    options = "--trust", trust, "--allow-simulated", "--html", out, *more
    return gec_json("verify", "audit", package, *options)[0]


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

    page = opened(tmp_path / "report.html")
    assert page.tags.isdisjoint({"script", "img", "link", "iframe", "form"})
    assert page.attributes.isdisjoint({"src", "onerror"})
    for part, expected in {
        "verdict": ["Verified, on SIMULATED hardware"],
        "warnings": ["operator's own", "restored"],
        "incidents": [f"recovery {HOSTILE}", "1 entry is known to be lost"],
        "trust": [rig.kernel_id, "level 2 of 3"],
        "key-custody": ["3 policy evaluations"],
        "policies": [rig.log.state.require_policy().hash],
        "authority": [f"agent to sub-agent: {CHECK}", "Revoked with its parent at entry"],
        "objects": [target.so_id[-8:]],
        "held": [f"goal {HOSTILE}"],
        "denials": [CONFIRM, "POLICY_DENY"],
        "approvals": ["Approves", f"rationale {HOSTILE}\\u202e"],
        "revocations": [f"reason {HOSTILE}"],
    }.items():
        assert [words for words in expected if words not in page.text[part]] == []


def test_a_refused_package_replaces_an_earlier_report_and_shows_none_of_its_entries(demo, tmp_path):
    package, out = shutil.copytree(demo.folder / "audit", tmp_path / "audit"), tmp_path / "report.html"
    assert (report_of(package, demo.trust, out), "CONFIRMED" in out.read_text()) == (0, True)
    events = package / "events.jsonl"
    events.write_text(events.read_text().replace('"to_state":"CONFIRMED"', '"to_state":"CANCELLED"'))
    assert (report_of(package, demo.trust, out), "INQUIRY" in out.read_text()) == (1, False)
    assert opened(out).text["verdict"].split()[:2] == ["Refused", "events.jsonl"]
    assert "verified" not in out.read_text().lower()
    assert report_of(package, demo.trust, tmp_path / "nowhere/report.html") == 2


def test_a_usage_error_leaves_no_file_and_keeps_an_earlier_report(demo, tmp_path):
    package, out, typo = demo.folder / "audit", tmp_path / "report.html", tmp_path / "typo"
    mistakes = [
        (typo, demo.trust, out),
        (package, typo, out),
        (package, demo.trust, out, "--checkpoint", typo),
    ]
    assert ([report_of(*each) for each in mistakes], out.exists()) == ([2, 2, 2], False)
    assert report_of(package, demo.trust, out, "--object", "PAY-0002") == 0
    earlier = out.read_text()
    assert ("--object PAY-0002" in Page(earlier).text["filters"], "PAY-0001" in earlier) == (True, False)
    mistakes += [(typo, demo.trust, out, "--after", package)]
    mistakes += [(package, demo.trust, out, "--record", typo), (package, demo.trust, out, "--since", "May")]
    assert ({report_of(*each) for each in mistakes}, out.read_text()) == ({2}, earlier)


def test_a_report_replaces_no_other_file_and_a_filter_needs_a_report(demo, tmp_path):
    (out := tmp_path / "notes.html").write_text("Notes")
    assert (report_of(demo.folder / "audit", demo.trust, out), out.read_text()) == (2, "Notes")
    code, said = gec_json("verify", "audit", demo.folder / "audit", "--trust", demo.trust, "--agent", "agent")
    assert (code, "needs --html" in said["reason"]) == (2, True)


def test_an_interrupted_audit_leaves_no_earlier_verdict(demo, tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    out = Path(shutil.copy(demo.folder / "report.html", tmp_path))
    with pytest.raises(KeyboardInterrupt):
        audit_with_report(
            demo.folder / "audit", AuditOptions(load_trust(demo.trust), now(), True, interrupt), out
        )
    assert ("Verified" in out.read_text(), "No verdict" in out.read_text()) == (False, True)


def test_the_report_fits_a_phone_and_a_few_a4_pages(demo):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=headless_chromium(), args=QUIET)
        page, messages = browser.new_page(viewport={"width": 360, "height": 800}), []
        page.on("console", lambda message: messages.append(message.text))
        page.goto((demo.folder / "report.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert len(re.findall(rb"/Type /Page\b", page.pdf(prefer_css_page_size=True))) <= 8
        # This is the size in pixels of an A4 page inside its margins.
        page.set_viewport_size({"width": 688, "height": 1001})
        page.emulate_media(media="print")
        assert page.locator(".summary").bounding_box()["height"] < 850
        assert page.locator(".dense td.main").first.bounding_box()["width"] > 688 / 2
        # The browser would report a style that the content security policy blocks.
        assert messages == []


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
    page = opened(tmp_path / "report.html")
    assert "script" not in page.tags
    assert f"PAY-1 {HOSTILE} is DRAFT" in page.text["objects"]
    assert page.row("denials", f"PAY-1 {HOSTILE}", "EUR 2.00, create an object")
    assert ("Adds the key" in page.text["other"], "Pauses agent" in page.text["incidents"]) == (True, True)


@pytest.mark.parametrize("name", [".", "missing/report.html"])
def test_an_unusable_path_for_the_report_is_found_before_the_package_is_opened(tmp_path, name):
    with pytest.raises(Malformed, match="give the name of a file in a folder that exists"):
        audit_with_report(tmp_path / "absent.zip", AuditOptions(None, None, True), tmp_path / name)
