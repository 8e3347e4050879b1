"""Disables each check in turn, and reports those whose absence no test detects (`make mutate`).

A second run on the same folder tries only the checks that are still undetected. After you add a test, name
its file, so that the other tests need not run again.
"""

import argparse
import subprocess
import sys
from collections import Counter
from pathlib import Path

from tests.mutation import switches
from tests.mutation.results import Results

# Checks with the same test file are neighbours, so a batch sets up few fixtures.
CHECKS_IN_A_BATCH = 16
# How many of its tests a check is disabled for, in the first round and in the later ones.
FIRST_TESTS, LATER_TESTS = 3, 40
PYTEST = sys.executable, "-m", "pytest", "-p", "tests.mutation.plugin", "--quiet", "--tb=line"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="Keeps the results.")
parser.add_argument("tests", nargs="*", help="Files or tests to record. The first run records all tests.")
parser.add_argument("--workers", type=int, default=1, help="How many processes run tests.")
parser.add_argument(
    "--only", nargs="+", default=[""], help="Limits the run to names with one of these parts."
)
options = parser.parse_args()
results = Results(options.folder)
checks = {name: each for name, each in switches.all_checks().items() if any(map(name.count, options.only))}


def detects_more(most_tests, batch_size):
    """Disables each check that is still undetected, and returns whether the tests detected any of them."""
    before = results.detected()
    tests = {name: each[:most_tests] for name, each in results.tests_by_check().items()}
    names = sorted((checks.keys() & tests.keys()) - before, key=tests.get)
    starts = range(0, len(names), batch_size)
    results.plan({name: tests[name] for name in names[start : start + batch_size]} for start in starts)
    files = sorted({test.partition("::")[0] for name in names for test in tests[name]})
    command = [*PYTEST, f"--disable-checks={results.folder}", *files]
    for worker in [subprocess.Popen(command, stdout=subprocess.DEVNULL) for _ in starts[: options.workers]]:
        if worker.wait():
            print(f"a worker ended with exit code {worker.returncode}")
    return results.detected() != before


if options.tests or not results.tests_by_check():
    spread = ("--numprocesses", str(options.workers), "--dist", "loadfile") if options.workers > 1 else ()
    # A test that fails here records nothing, so it cannot count as detecting a check.
    subprocess.run([*PYTEST, *spread, f"--note-checks={results.folder}", *options.tests], check=False)

detects_more(FIRST_TESTS, CHECKS_IN_A_BATCH)
# A disabled check can crash its worker, or spoil a shared kernel for later tests. So the checks that remain
# are tried again in new processes.
while detects_more(LATER_TESTS, 1):
    pass

tests = results.tests_by_check()
undetected = sorted(checks.keys() - results.detected())
for name in undetected:
    verdict = "undetected" if name in tests else "never fires"
    print(f"{verdict}: {checks[name].place} ({name.partition('::')[2]})")
missed = Counter(checks[name].area for name in undetected)
for area, count in Counter(each.area for each in checks.values()).items():
    print(f"{area}: {count - missed[area]} of {count}")
print(f"{len(checks) - len(undetected)} of {len(checks)} checks are detected")
sys.exit(bool(undetected))
