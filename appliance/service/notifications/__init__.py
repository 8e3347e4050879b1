"""Decides what each destination is told, and when."""
