"""Decisions and state. Nothing here does I/O or reads a clock."""
