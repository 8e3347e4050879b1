"""The HTTPS paths, besides ACD's well-known one."""

MANIFEST = "/v1/manifest"
MANIFESTS = "/v1/manifests"
ATTESTATION = "/v1/attestation"
POLICY = "/v1/ptd"
SESSIONS = "/v1/sessions"
