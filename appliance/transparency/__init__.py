"""SCRAPI: the client, and the embedded service."""
