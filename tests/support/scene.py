"""Provides an object with everything that a call can refer to, and a new party in each role.

Each is created on first use.
"""

import copy
import secrets
from datetime import timedelta
from functools import cache, cached_property

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.client import Client, Role, Session, aps, issue_mandate, mandate_id
from appliance.client import client as client_module
from appliance.client.connection import method_of
from appliance.wire import governance_pb2
from attestation.rules.policies.cedar_schema import PEER
from tests.support.faults import patched
from tests.support.outcomes import held
from tests.support.peers import BOOKING, kia
from tests.support.rig import ACTIONS, CHECK, grant, reasoning
from tests.support.tools import Agent

ROLES = {
    "operator": Role.OPERATOR,
    "principal": Role.HUMAN_PRINCIPAL,
    "other-principal": Role.HUMAN_PRINCIPAL,
    "holder": Role.AGENT,
    "other-agent": Role.AGENT,
    "auditor": Role.AUDITOR,
    "regulator": Role.REGULATOR,
    "audit-principal": Role.AUDIT_PRINCIPAL,
    "gec": Role.GEC,
}
ACTORS = (*ROLES, "identity", "other-identity", "stranger")
# These have no part in any scene's object.
BYSTANDERS = "operator", "other-principal", "auditor", "regulator", "audit-principal", "gec", "other-identity"
HOUR = timedelta(hours=1)


class Caught(Exception):
    pass


class Scene:
    def __init__(self, tools, peer, crowd=None):
        """The bystanders are those of the scene `crowd`, if it is given. The test must not change them."""
        self.tools, self.rig, self.peer, self.tag = tools, tools.rig, peer, secrets.token_hex(4)
        self.key, self._crowd = cache(self._key), crowd or self

    def name(self, actor):
        return f"{actor}-{(self._crowd if actor in BYSTANDERS else self).tag}"

    def _key(self, actor):
        if actor in BYSTANDERS and self._crowd is not self:
            return self._crowd.key(actor)
        key = Ed25519PrivateKey.generate()
        if actor in ROLES:
            self.rig.operator.register_party(self.name(actor), key.public_key(), [ROLES[actor]])
        elif actor != "stranger":
            self.rig.operator.passports.register(
                aps.issue_passport(key, name="n", owner="tests", lifetime=HOUR)
            )
        return key

    def client(self, actor, catching=None):
        """Returns a client on an already attested channel.

        A call of the method `catching` raises `Caught`.
        """
        connection = copy.copy(self.rig.operator._connection)
        connection._key = self.key(actor)
        sign = connection._sign

        def catch(request, *at):
            if method_of(request).name == catching:
                raise Caught(request)
            return sign(request, *at)

        connection._sign = catch
        with patched(client_module, "Connection", lambda *_: connection):
            client = Client(self.rig.grpc, self.trust, connection._key)
        client.party_id = self.name(actor)
        return client

    def request(self, method, actor, call):
        """Returns the request that the client would send for `call`, or the one that `call` returns."""
        try:
            return call(self, self.client(actor, method), actor)
        except Caught as caught:
            return caught.args[0]

    trust = cached_property(lambda self: self.rig.trust)
    so_id = property(lambda self: self.target.so_id)
    jti = property(lambda self: mandate_id(self.mandate))

    @cached_property
    def target(self):
        return self.client("principal").create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING)

    def new_mandate(self):
        holder = {"agent_key": self.key("holder").public_key(), "agent_id": self.name("holder")}
        terms = {"actions": [*ACTIONS, *PEER], "lifetime": HOUR, "zone_b_read": True, "zone_b_write": True}
        return issue_mandate(self.key("principal"), self.target, **holder, **terms)

    @cached_property
    def mandate(self):
        self.client("principal").bind_mandate(mandate := self.new_mandate())
        return mandate

    @cached_property
    def session(self):
        return self.client("holder").open_session(self.mandate)

    def instruct(self, client):
        self.key("holder")
        terms = grant(agent_id=self.name("holder"), lifetime=HOUR)
        return client.instructions.give(examples.BOOKING_TYPE_ID, terms, max_objects=1)

    @cached_property
    def instruction_id(self):
        return self.instruct(self.client("principal"))

    def session_of(self, client):
        """Returns the session as used by a caller who has stolen the mandate and knows the session's id."""
        opened = governance_pb2.Session(session_id=self.session.session_id)
        return Session(client._connection, client._key, self.mandate, opened, self.session._step)

    def zone_b(self, client, actor):
        by_mandate = ROLES.get(actor) == Role.AGENT
        return self.session_of(client).attachments if by_mandate else client.attachments(self.so_id)

    @cached_property
    def attachment_id(self):
        return self.client("principal").attachments(self.so_id).attach("consent_record", b"yes").attachment_id

    @cached_property
    def hem_id(self):
        return held(self.session, CHECK, reasoning(), hem_urgency="REQUIRED")

    @cached_property
    def closed_entry(self):
        permit = self.session.transition(CHECK)
        self.session.close()
        return permit.log_index

    @cached_property
    def ptxn_id(self):
        return self.session.start_transaction(kia(self.peer), BOOKING).ptxn_id

    @cached_property
    def identity(self):
        self.rig.operator.passports.record_standing(
            aps.did_of(self.root.public_key()), root_for=self.name("principal")
        )
        return Agent(self.tools, self.key("identity"))

    @cached_property
    def root(self):
        self.key("principal")
        return Ed25519PrivateKey.generate()

    def new_delegation(self):
        return self.tools.root_for(self.identity, key=self.root)

    @cached_property
    def delegation_id(self):
        self.identity.delegation = self.new_delegation()
        return self.client("principal").passports.delegate(self.identity.delegation, so_id=self.so_id)

    @cached_property
    def tool_call(self):
        assert self.delegation_id
        return self.identity.call()

    @cached_property
    def held_call(self):
        assert self.delegation_id
        return self.identity.held()
