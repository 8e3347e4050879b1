"""Canonical JSON, JOSE, COSE, Merkle trees, keys, ids and times."""
