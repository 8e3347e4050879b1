"""Workflows that look things up for people."""
