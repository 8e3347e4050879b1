"""Clients of transparency services and witnesses, and the embedded service."""
