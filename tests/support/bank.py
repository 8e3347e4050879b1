"""Sets up the payments example on a kernel, with a treasury and a standing instruction."""

import json
from datetime import timedelta
from itertools import count

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.authoring.folder import read_folder
from appliance.client import Grant, Role
from appliance.dev.layout import AGENT, PUBLISHERS, SUB_AGENT
from attestation.encoding import canonical
from attestation.encoding.keys import fingerprint
from attestation.records.governance.bundle import Bundle, CapProfile
from tests.support.outcomes import held

SEND, CANCEL, AMEND, CORRECT = (f"payment:{name}" for name in ("send", "cancel", "amend", "correct"))
CREATE = "soos:object:create"
URI = json.loads(examples.PAYMENT_TYPE)["cedar_policy_set_uri"]
EXAMPLE = read_folder(examples.PAYMENTS_FOLDER).build()[0].profile
POLICY = EXAMPLE.policy_sets[URI]
# These amounts are in cents.
ALONE, LARGE, DAILY = 1_000_000, 1_000_001, 5_000_000


class Bank:
    """`rig` is any `Cast`. The booking policy stays in the bundle, because its type is registered."""

    def __init__(self, rig, treasurers=3):
        self.rig, self._serial, self._numbers = rig, 100, count(1)
        self.load()
        rig.operator.register_type(examples.PAYMENT_TYPE)
        self.keys = {}
        for number in range(1, treasurers + 1):
            self.hire(f"treasurer-{number}", "treasury")
        self.instruction = self.instruct()

    def load(self, more="", *, policy=POLICY, booking=examples.BOOKING_POLICY, **changes):
        """Loads the example's bundle with further policies, and with other values for its keys."""
        self._serial += 1
        sets = {URI: policy + more, examples.BOOKING_POLICY_URI: booking}
        fields = canonical.to_object(EXAMPLE) | {"serial": self._serial, "policy_sets": sets} | changes
        profile = canonical.convert(fields, CapProfile, "the bundle").with_time_zone_rules()
        signatures = tuple(profile.sign(self.rig.key(name)) for name in PUBLISHERS[:2])
        self.rig.operator.load_policy(canonical.encode(Bundle(profile, signatures)).decode())

    def hire(self, name, *groups):
        self.keys[name] = Ed25519PrivateKey.generate()
        self.rig.operator.register_party(name, self.keys[name].public_key(), [Role.HUMAN_PRINCIPAL])
        for group in groups:
            self.rig.operator.groups.add(group, name)

    def replace_keys(self, name):
        """Has the operator and the principal replace a treasurer's keys."""
        key = self.keys[name] = Ed25519PrivateKey.generate()
        request = self.human(name).keys.request(name, lost="Stolen")
        about = request, name, fingerprint(key.public_key())
        self.rig.operator.keys.replace(*about, self.rig.principal.keys.approve_replacement(*about))

    def human(self, name):
        """Returns the client of a party, or of the treasurer with this number."""
        name = f"treasurer-{name}" if isinstance(name, int) else name
        return self.rig.client(self.keys.get(name, name))

    def instruct(
        self, so_type_id=examples.PAYMENT_TYPE_ID, *, by="principal", agent=AGENT, days=400, **terms
    ):
        grant = Grant(agent_id=agent, actions=[SEND, CANCEL, AMEND], lifetime=timedelta(days=days))
        return self.human(by).instructions.give(so_type_id, grant, **{"max_objects": 10_000} | terms)

    def fields(self, amount=100, **changes):
        reference = f"PAY-{next(self._numbers):04}"
        return {"reference": reference, "amount": amount, "payee": "supplier-17", "country": "FR"} | changes

    def create(self, amount=100, *, under=None, agent=AGENT, **changes):
        fields = self.fields(amount, **changes)
        return self.rig.client(agent).instructions.create_object(under or self.instruction, fields)

    def open(self, amount=100, *, delegated=False, agent=AGENT, **changes):
        """Creates a payment, and returns the agent's or its sub-agent's session on it."""
        client, mandate = self.rig.client(agent), self.create(amount, agent=agent, **changes).mandate
        if not delegated:
            return client.open_session(mandate)
        child = client.mandates.delegate(mandate, Grant(agent_id=SUB_AGENT, actions=[SEND, AMEND]))
        return self.rig.sub_agent.open_session(child)

    def pay(self, amount=100, **options):
        return self.open(amount, **options).transition(SEND)

    def hold(self, amount=LARGE, **options):
        """Returns the session of a payment that waits for approval, and the escalation's id."""
        return (session := self.open(amount, **options)), held(session, SEND)

    def shown(self, name, hem_id):
        return next((each for each in self.human(name).escalations.waiting() if each.hem_id == hem_id), None)

    def approve(self, name, hem_id):
        """Reads the escalation and approves it, as a person would."""
        self.shown(name, hem_id)
        return self.human(name).escalations.approve(hem_id)
