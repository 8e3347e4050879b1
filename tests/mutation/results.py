"""The folder in which the processes of a mutation run share their work."""

import json
import os
from collections import defaultdict


class Results:
    def __init__(self, folder):
        self.folder = folder.absolute()
        self.folder.mkdir(parents=True, exist_ok=True)

    def note_test(self, test, seconds, fired):
        self._append("fired", [seconds, test, sorted(fired)])

    def note_detected(self, check, test):
        self._append("detected", [check, test])

    def detected(self):
        return {check for check, _ in self._read("detected")}

    def tests_by_check(self):
        """Returns the tests in which each check fires, with the quickest first."""
        tests = defaultdict(dict)
        for _, test, fired in sorted(self._read("fired")):
            for check in fired:
                tests[check][test] = None
        return {check: list(names) for check, names in tests.items()}

    def plan(self, batches):
        """Stores the batches of checks to disable. Each maps the checks to their tests."""
        for old in self.folder.glob("batch-*"):
            old.unlink()
        for number, batch in enumerate(batches):
            (self.folder / f"batch-{number:04}.json").write_text(json.dumps(batch))

    def claim_batches(self):
        """Yields each batch that no other process has taken."""
        for path in sorted(self.folder.glob("batch-*.json")):
            try:
                claimed = path.rename(path.with_suffix(".claimed"))
            except FileNotFoundError:
                continue
            yield json.loads(claimed.read_text())

    def _append(self, kind, row):
        with (self.folder / f"{kind}-{os.getpid()}.jsonl").open("a") as file:
            file.write(json.dumps(row) + "\n")

    def _read(self, kind):
        paths = self.folder.glob(f"{kind}-*.jsonl")
        return [json.loads(line) for path in paths for line in path.read_text().splitlines()]
