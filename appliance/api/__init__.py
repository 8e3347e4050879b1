"""gRPC and HTTPS: decode, authenticate, call, encode."""
