"""The verifier, for people who trust neither operator nor agent. The public names are in `verify` and `errors`."""
