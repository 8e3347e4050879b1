"""What both ends of SCRAPI agree on."""

ENTRIES = "/entries"
KEYS = "/.well-known/scitt-keys"
COSE = "application/cose"
PROBLEM = "application/concise-problem-details+cbor"
TITLE, DETAIL = -1, -2
MAX_BODY_BYTES = 64 << 10
REQUESTS_PER_SECOND = 2000
