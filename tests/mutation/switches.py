"""Loads the verifiers' modules so that each check can be disabled.

A check is a `raise` statement, or a call whose only purpose is to check. The switches are environment
variables, so that they also reach a `gec` process that a test forks.
"""

import ast
import os
import re
import sys
from collections import Counter
from contextlib import suppress
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
# The name of the disabled check, and the file that collects the names of the checks that reject something.
DISABLED, FIRED = "GEC_TEST_DISABLED_CHECK", "GEC_TEST_FIRED_CHECKS"
AREAS = {
    "shared rules": ["attestation/rules/**/*.py"],
    "signed records": [
        f"attestation/records/{name}.py"
        for name in (
            *("aps/envelope*", "aps/receipts*", "aps/revocation", "exchange/acd_history", "exchange/ptr"),
            *("governance/consent", "governance/transfer", "identity/release", "identity/succession"),
            *("log/chain", "log/segment"),
        )
    ],
    "appraisal": ["attestation/appraisal/**/*.py"],
    "hardware evidence": ["attestation/platforms/**/*.py"],
    "peers": ["appliance/peer/initiating.py", "appliance/peer/responding.py", "appliance/peer/succession.py"],
    "provider middleware": ["appliance/client/provider/*.py"],
    "audit": ["attestation/audit/**/*.py", "appliance/client/archive/*.py"],
}
AREA_OF = {path: area for area, patterns in AREAS.items() for each in patterns for path in ROOT.glob(each)}
CHECKING = re.compile(r"_?(check|verify|require)(_\w+)?")


class Check(NamedTuple):
    area: str
    place: str


def is_check(node):
    if isinstance(node, ast.Raise):
        # A `raise` with a cause only rewords another check's error, so it does not count.
        return node.exc is not None and node.cause is None
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        called = node.value.func
        return bool(CHECKING.fullmatch(getattr(called, "attr", getattr(called, "id", ""))))
    return False


def named_checks(path, tree):
    """Names each check by its function and its position in it, so that most edits to a file keep the name."""
    names, counts = {}, Counter()

    def walk(node, scope):
        if is_check(node):
            counts[scope] += 1
            names[node] = f"{scope}#{counts[scope]}"
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            scope = f"{scope}::{node.name}"
        for child in ast.iter_child_nodes(node):
            walk(child, scope)

    walk(tree, str(path.relative_to(ROOT)))
    return names


def all_checks():
    """Returns every check by its name."""
    return {
        name: Check(area, f"{path.relative_to(ROOT)}:{node.lineno}")
        for path, area in AREA_OF.items()
        for node, name in named_checks(path, ast.parse(path.read_text())).items()
    }


def is_enabled(name):
    return os.environ.get(DISABLED) != name


def note_fired(name):
    if path := os.environ.get(FIRED):
        # Some tests exhaust the disk or the file descriptors, and the check's own error must still be raised.
        with suppress(OSError), open(path, "a") as file:  # noqa: PTH123 (tests inject faults into Path)
            file.write(f"{name}\n")


class Switches(ast.NodeTransformer):
    def __init__(self, names):
        self.names = names

    def visit(self, node):
        if not (name := self.names.get(node)):
            return self.generic_visit(node)
        module = f"__import__('sys').modules['{__name__}']"
        [switch] = ast.parse(
            f"if {module}.is_enabled({name!r}):\n"
            f" try: pass\n except Exception:\n  {module}.note_fired({name!r})\n  raise"
        ).body
        for part in ast.walk(switch):
            ast.copy_location(part, node)
        switch.body[0].body = [node]
        return switch


class Loader(SourceFileLoader):
    def get_code(self, _):
        tree = ast.parse((path := Path(self.path)).read_text())
        return compile(Switches(named_checks(path, tree)).visit(tree), self.path, "exec")


class Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        spec = PathFinder.find_spec(name, path, target)
        if spec and spec.origin and Path(spec.origin) in AREA_OF:
            spec.loader = Loader(name, spec.origin)
            return spec
        return None


def install():
    sys.meta_path.insert(0, Finder)
