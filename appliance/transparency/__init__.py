"""Clients of transparency services and witnesses, and the embedded service."""

REQUESTS_PER_SECOND = 2000
