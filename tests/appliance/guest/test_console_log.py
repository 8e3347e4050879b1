"""Tests the file in which `gec image run` keeps the guest's console."""

from types import SimpleNamespace

from appliance.dev import virtual_machine


def test_the_console_log_is_bounded_and_keeps_the_newest_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(virtual_machine, "MAX_CONSOLE_BYTES", 100)
    log, lines = tmp_path / virtual_machine.CONSOLE, [f"{number}% done\n" for number in range(100)]
    log.write_text("an earlier run\n")
    virtual_machine._follow(SimpleNamespace(stdout=lines), log, print, [])
    kept = "".join(each.read_text() for each in sorted(tmp_path.iterdir(), reverse=True))
    assert "".join(lines).endswith(kept)
    assert 90 < len(kept) <= 200
