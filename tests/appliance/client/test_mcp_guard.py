"""Tests which requests to an MCP server need the compliance handshake, and for which action."""

import asyncio
import json
import secrets
import time

import httpx
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from starlette.requests import Request
from starlette.responses import Response

from appliance.client import AcdMiddleware
from appliance.client.provider import mcp_requests, proof_store
from attestation.errors import Malformed, Unavailable
from attestation.records.aps.arguments import arguments_sha256
from attestation.records.exchange.acd_proof import AcdProof, KernelProof

BANK, KEY = "https://bank.example", Ed25519PrivateKey.generate()
KERNELS = {"mcp_path": "/mcp"}
GUARD = KERNELS | {"signers": ["agent", "kernel"]}
ACTIONS = GUARD | {"tool_actions": {"pay": "payment:send", "look": None}}


def message(method, **params):
    return json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})


LIST, PAY = message("tools/list"), message("tools/call", name="pay")


class Guarded:
    """An application that echoes the body, behind a provider that notes each required action."""

    def __init__(self, **options):
        self.actions, self.error = [], None
        self._app = AcdMiddleware(self._echo, provider=self, origin=BANK, **options)

    def admit(self, *_, xpid, mandate, action, signed_by=None):
        if self.error:
            raise self.error
        self.actions.append(action)

    async def _echo(self, scope, receive, send):
        await Response(await Request(scope, receive).body())(scope, receive, send)

    def send(
        self,
        body,
        headers=None,
        method="POST",
        path="/mcp",
        jti=None,
        by="agent",
        age=0,
        arguments=None,
        key=KEY,
    ):
        headers = {"Content-Type": "application/json"} | (headers or {})
        if jti:
            claims = 1, "uri", "xpid", method, BANK + path, jti, int(time.time()) - age
            call = "pay", arguments_sha256(arguments or {})
            proof = KernelProof(*claims, *call) if by == "kernel" else AcdProof(*claims)
            headers["ACD-Proof"] = proof.sign(key)

        async def chunks():
            for start in range(0, len(body), 1 << 16):
                yield body[start : start + (1 << 16)].encode()

        async def exchange():
            async with httpx.AsyncClient(transport=httpx.ASGITransport(self._app)) as http:
                return await http.request(method, BANK + path, content=chunks(), headers=headers)

        return asyncio.run(exchange())

    def prove(self, *request, **options):
        return self.send(*request, jti=secrets.token_urlsafe(18), **options)


@pytest.mark.parametrize(
    "given",
    [
        (message("initialize"),),
        (LIST, {"Mcp-Method": "tools/list"}),
        ('{"jsonrpc":"2.0","method":"notifications/initialized"}',),
        ('{"jsonrpc":"2.0","id":1,"result":{}}',),
        ("", {}, "GET"),
        ("", {}, "DELETE"),
    ],
)
def test_a_request_that_calls_no_tool_is_open_only_on_a_declared_mcp_path(given):
    response = Guarded(**ACTIONS).send(*given)
    assert (response.status_code, response.text) == (200, given[0])
    assert Guarded().send(*given).status_code == 401


UNCLEAR = {
    "batch": (f"[{LIST}]",),
    "duplicate key": ('{"method":"tools/call","method":"tools/list"}',),
    "key in another case": ('{"method":"tools/list","Method":"tools/call"}',),
    "name in another case": (message("tools/call", name="look", NAME="pay"),),
    "name that is no string": (message("tools/call", name=["pay"]),),
    "unknown method": (message("Tools/Call", name="pay"),),
    "duplicate argument": ('{"method":"tools/call","params":{"name":"pay","arguments":{"a":1,"a":2}}}',),
    "lone surrogate": (message("tools/call", name="\ud800"),),
    "endless nesting": ("[" * 100_000,),
    "two messages": (LIST + PAY,),
    "just too large": (LIST.ljust(mcp_requests.MAX_BODY_BYTES + 1),),
    "huge": (LIST.ljust(2 * mcp_requests.MAX_BODY_BYTES) + PAY,),
    "other method in header": (LIST, {"Mcp-Method": "tools/call"}),
    "other name in header": (message("tools/call", name="look"), {"Mcp-Name": "pay"}),
    "repeated header": (LIST, {"Mcp-Method": "tools/list", "mcp-method": "tools/call"}),
    "other charset": (LIST, {"Content-Type": "application/json; charset=utf-7"}),
    "compressed": (LIST, {"Content-Encoding": "gzip"}),
    "GET with a body": (PAY, {}, "GET"),
    "other path": (LIST, {}, "POST", "/mcp/"),
}


@pytest.mark.parametrize("given", UNCLEAR.values(), ids=UNCLEAR)
def test_an_unclear_request_needs_the_handshake_and_cannot_avoid_a_tools_action(given):
    assert Guarded(**GUARD).send(*given).status_code == 401
    assert Guarded(**GUARD).prove(*given).text == given[0]
    assert Guarded(**ACTIONS).prove(*given).status_code == 403


def test_the_required_action_depends_on_the_tool():
    guarded = Guarded(**ACTIONS)
    assert guarded.send(PAY).status_code == 401
    calls = [(message("tools/call", name=name), {"Mcp-Name": name}) for name in ("pay", "look", "wipe")]
    assert [guarded.prove(*each).status_code for each in calls] == [200, 200, 403]
    assert guarded.actions == ["payment:send", None]


def test_a_refusal_says_whether_the_proof_has_been_let_through_before():
    guarded, used, fresh = Guarded(**GUARD), "u" * 24, "f" * 24
    assert guarded.send(PAY, jti=used).status_code == 200
    guarded.error = Unavailable("injected")
    for jti, expected in (used, {"acd-replayed": used}), (fresh, {"acd-refused": fresh}):
        response = guarded.send(PAY, jti=jti)
        named = {name: value for name, value in response.headers.items() if name.startswith("acd-")}
        assert (response.status_code, named) == (503, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"signers": []},
        {"signers": ["kernel"]},
        {"mcp_path": "mcp"},
        {"tool_actions": {}},
        ACTIONS | {"action": str},
        GUARD | {"tool_actions": ["pay"]},
    ],
)
def test_options_that_would_not_guard_as_meant_are_rejected(options):
    with pytest.raises(Malformed, match=r"mcp_path|tool_actions"):
        Guarded(**options)


@pytest.mark.parametrize(
    ("options", "expected"), [({}, [200, 401]), (KERNELS, [401, 200]), (GUARD, [200, 200])]
)
def test_only_the_chosen_signers_are_accepted(options, expected):
    guarded = Guarded(**options)
    assert [guarded.prove(PAY, by=by).status_code for by in ("agent", "kernel")] == expected
    assert len(guarded.actions) == expected.count(200)


@pytest.mark.parametrize("age", [61, 3600, -90])
def test_a_proof_that_is_not_current_may_have_been_used(age):
    response = Guarded(**KERNELS).send(PAY, jti="s" * 24, by="kernel", age=age)
    assert (response.status_code, response.headers["acd-replayed"]) == (401, "s" * 24)


def test_arguments_that_the_gateway_passes_are_accepted():
    arguments = {"id": 2**64 - 1, "large": 1e18, "deep": json.loads("[" * 31 + "]" * 31)}
    body = message("tools/call", name="pay", arguments=arguments)
    assert Guarded(**ACTIONS).prove(body, by="kernel", arguments=arguments).text == body


def test_a_kernels_proof_is_valid_only_for_its_tool_and_arguments():
    guarded, signed = Guarded(**KERNELS), {"amount": 5}
    bodies = [
        message("tools/call", name="pay", arguments=signed),
        message("tools/call", name="look", arguments=signed),
        message("tools/call", name="pay", arguments={"amount": 6}),
        message("tools/call", name="pay", arguments=signed, Arguments={"amount": 6}),
        f"[{PAY}]",
    ]
    found = [guarded.prove(each, by="kernel", arguments=signed).status_code for each in bodies]
    assert found == [200, 403, 403, 403, 403]


def test_a_kernels_proof_with_an_unclear_call_is_refused_for_that_reason():
    assert "single, unambiguous tool call" in Guarded(**KERNELS).prove(f"[{PAY}]", by="kernel").text


def test_a_replay_of_a_kernels_proof_causes_no_handshake():
    guarded = Guarded(**KERNELS)
    assert [guarded.send(PAY, jti="r" * 24, by="kernel").status_code for _ in range(2)] == [200, 401]
    assert len(guarded.actions) == 1


def test_a_kernels_proof_is_unusable_during_its_check_and_after_a_refusal():
    guarded, copies, proof = Guarded(**KERNELS), [], {"jti": "r" * 24, "by": "kernel"}

    def refuse(*_, **__):
        del guarded.admit
        copies.append(guarded.send(PAY, **proof))
        raise Unavailable("injected")

    guarded.admit = refuse
    assert "acd-refused" in guarded.send(PAY, **proof).headers
    copies.append(guarded.send(PAY, **proof))
    assert [(each.status_code, "acd-replayed" in each.headers) for each in copies] == [(401, True)] * 2
    assert guarded.prove(PAY, by="kernel").status_code == 200


def test_a_kernels_proof_that_one_worker_refuses_is_unusable_at_another(tmp_path):
    first, second = (Guarded(**KERNELS, used_proofs=tmp_path / "proofs.db") for _ in range(2))
    refused, raced = ({"jti": letter * 24, "by": "kernel"} for letter in "ab")
    first.error = Unavailable("injected")
    assert "acd-refused" in first.send(PAY, **refused).headers
    assert second.send(PAY, **refused).status_code == 401

    def lose_the_race(*_, **__):
        assert second.send(PAY, **raced).status_code == 200
        raise Unavailable("injected")

    first.admit = lose_the_race
    assert "acd-replayed" in first.send(PAY, **raced).headers


def test_strangers_cannot_fill_the_cache_of_an_admitted_kernel(monkeypatch):
    monkeypatch.setattr(proof_store, "MAX_UNVERIFIED", 1)
    monkeypatch.setattr(proof_store, "MAX_PROOFS", 3)
    guarded, stranger = Guarded(**KERNELS), Ed25519PrivateKey.generate()
    assert guarded.prove(PAY, by="kernel").status_code == 200
    guarded.error = Unavailable("injected")
    answers = [guarded.prove(PAY, by="kernel", key=key) for key in (stranger, stranger, stranger, KEY)]
    assert ["acd-refused" in each.headers for each in answers] == [True, False, False, True]
    guarded.error = None
    assert guarded.prove(PAY, by="kernel").status_code == 200


@pytest.mark.parametrize(
    "method", ["resources/read", "resources/subscribe", "prompts/get", "completion/complete"]
)
def test_reading_content_needs_the_handshake(method):
    guarded = Guarded(**GUARD)
    assert [send(message(method)).status_code for send in (guarded.send, guarded.prove)] == [401, 200]
