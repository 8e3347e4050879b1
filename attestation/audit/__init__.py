"""Offline verification of an audit package."""
