"""The MCP servers behind the gateway, and the advisor: all that a tool call reaches outside the kernel."""
