"""Writes and updates the part of a policy folder that governs the tools of MCP servers."""
