"""Checks that a policy could match an action of this log. One that cannot would always give "none"."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice, product

import cedarpy

from attestation.audit.absence.history import History
from attestation.audit.absence.rule import entities_in, rewritten, strings_compared
from attestation.audit.absence.schemas import APPROVERS, Attribute, Schemas, groups_of
from attestation.audit.view.directory import Directory
from attestation.encoding.canonical import JsonObject
from attestation.errors import Malformed
from attestation.records.governance.party import Role
from attestation.rules.policies import cedar_schema as names
from attestation.rules.policies import reachability, vocabulary
from attestation.rules.policies.cedar import Rule
from attestation.rules.policies.cedar_syntax import expressions_in, path_of
from attestation.rules.policies.satisfiability import binary, is_possible, joined

# A choice of one type for each attribute that has several in the log.
Typing = dict[str, JsonObject]
MAX_TYPINGS = 64
# The kind of name at each path into the context that has one.
_NAMED_AT = {
    "context.so.human_principal_id": "Human",
    "context.so.so_id": names.RESOURCE,
    "context.call.root": "Agent",
    f"{APPROVERS}.ids": "Human",
    f"{APPROVERS}.groups": names.GROUP,
}
_ANY_BOOLEAN = binary("==", {"Var": "principal"}, {"Value": {"__entity": {"type": "Agent", "id": ""}}})


def in_action_scope(policy: Rule, action: str) -> bool:
    return policy.covers_any((action, *groups_of(action)))


def check(policy: Rule, schemas: Schemas, history: History, directory: Directory) -> list[Typing]:
    """Returns the typings under which the policy is valid. Raises `Malformed` if it cannot match."""
    for fault in _unknown_names(policy, schemas, history, directory):
        raise Malformed(f"the policy {policy.name} {fault}")
    typings = _typings(policy, schemas)
    kinds = [kind for each in schemas.kinds.values() for kind in each]
    if never := reachability.fault_of(_in_numbers(policy), kinds):
        raise Malformed(f"the policy {policy.name} {never}, with the types and catalogues of this log")
    return typings


def can_match_on(policy: Rule, schemas: Schemas, so_type_id: str) -> bool:
    whole = joined("&&", [*policy.scope, *policy.conditions])
    return any(is_possible(whole, kind) for kind in schemas.kinds[so_type_id])


def _unknown_names(policy: Rule, schemas: Schemas, history: History, directory: Directory) -> Iterator[str]:
    def exists(kind: str, name: str) -> bool:
        roles = history.roles.get(name, ())
        return {
            "Action": name in schemas.actions or name in (names.TRANSITIONS, names.TOOLS),
            "Agent": Role.AGENT in roles or name in directory.identities,
            "Human": Role.HUMAN_PRINCIPAL in roles,
            names.GROUP: name in schemas.groups,
            names.RESOURCE: name in directory.objects,
        }.get(kind, False)

    compared = (each for node in expressions_in(*policy.conditions) for each in strings_compared(node))
    in_context = ((_NAMED_AT[path], name) for path, name in compared if path in _NAMED_AT)
    for kind, name in *entities_in(policy), *in_context:
        if kind == "Action" and name in names.READS:
            yield f"names {name}, but the log does not record such reads"
        elif not exists(kind, name):
            yield f'names {kind}::"{name}", which this log does not have'
    for test in vocabulary.unknown(policy.mentions - {("context has", "approvers")}, schemas.known):
        yield f"tests `{test}`, which no type or tool catalogue of this log makes true or records"


def _typings(policy: Rule, schemas: Schemas) -> list[Typing]:
    choices: dict[str, list[Attribute]] = {}
    for action, attributes in schemas.of_actions.items():
        for each in attributes if in_action_scope(policy, action) else ():
            own = choices.setdefault(f"{each.record}.{each.name}", [])
            own += [each] if all(each.type != other.type for other in own) else []
    records = {"context", *(path for path, own in choices.items() if own[0].type["type"] == "Record")}
    for path in sorted(policy.paths & records):
        # The log may have only a part of the record, and nothing would show that.
        raise Malformed(f"the policy {policy.name} uses {path} as a whole; test its attributes one by one")
    # Cedar does not validate a branch that a `has` makes dead.
    text = rewritten(policy, lambda node: _ANY_BOOLEAN if "has" in node else None).rules[0].text
    varying = [path for path, own in choices.items() if len(own) > 1 and path in policy.paths]
    valid, errors = [], list[str]()
    for chosen in islice(product(*(choices[path] for path in varying)), MAX_TYPINGS):
        typing = dict(zip(varying, chosen, strict=True))
        schema = schemas.cedar_schema([typing.get(path, own[0]) for path, own in choices.items()])
        result = cedarpy.validate_policies(text, schema)
        errors = errors or [re.sub(r"^for policy `\w+`, ", "", each.error) for each in result.errors]
        valid += [{path: each.type for path, each in typing.items()}] if result.validation_passed else []
    if not valid:
        raise Malformed(
            f"the policy {policy.name} does not fit what this log records for the actions in its scope: "
            f"{min(errors)}"
        )
    return valid


def _in_numbers(policy: Rule) -> Rule:
    """Restates some tests with numbers, because the search for contradictions knows no other form."""
    count = {".": {"left": {".": {"left": {"Var": "context"}, "attr": "approvers"}}, "attr": "count"}}

    def restated(node: JsonObject) -> JsonObject | None:
        match node:
            case {"datetime": [{"Value": str(text)}]}:
                with suppress(ValueError):
                    moment = datetime.fromisoformat(text)
                    return {"Value": round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)}
            case {"*": sides} if {"Value": 0} in sides.values():
                return {"Value": 0}
            case {"isEmpty": {"arg": listed}} if path_of(listed) == f"{APPROVERS}.ids":
                return binary("==", count, {"Value": 0})
            case {"contains": {"left": listed}} if path_of(listed).startswith(f"{APPROVERS}."):
                return binary("&&", binary(">", count, {"Value": 0}), node)
        return None

    return replace(policy, conditions=rewritten(policy, restated).rules[0].conditions)
