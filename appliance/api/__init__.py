"""gRPC, HTTPS, MCP and the console's routes: decode, authenticate, call, encode."""
