"""The verifier of kernels and their records. The public names are in `verify` and `errors`."""
