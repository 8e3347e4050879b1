"""The paths of gRPC methods, and the HTTPS paths besides ACD's well-known one."""

from google.protobuf.descriptor import MethodDescriptor

MANIFEST = "/v1/manifest"
MANIFESTS = "/v1/manifests"
ATTESTATION = "/v1/attestation"
POLICY = "/v1/ptd"
SESSIONS = "/v1/sessions"
VERDICTS = "/v1/verdicts"
PARTIES = "/v1/parties"
AUDIT = "/v1/audit"
DECLARATION = "/v1/rgp"
MCP = "/mcp"
CONSOLE = "/console/"
CALLS = "/v1/calls"


def method_path(method: MethodDescriptor) -> str:
    return f"/{method.containing_service.full_name}/{method.name}"
