"""What agents, principals, operators and resource providers import. Only the names below are public."""

from appliance.client.client import Client
from appliance.client.provider import query_acd
from appliance.client.results import Entry, Permit, SovereignObject
from appliance.client.session import Reasoning, Session
from appliance.client.signing import issue_mandate, sign_policy
from attestation.encoding.files import read_private_key, read_public_key
from attestation.records.party import Role

__all__ = [
    "Client",
    "Entry",
    "Permit",
    "Reasoning",
    "Role",
    "Session",
    "SovereignObject",
    "issue_mandate",
    "query_acd",
    "read_private_key",
    "read_public_key",
    "sign_policy",
]
