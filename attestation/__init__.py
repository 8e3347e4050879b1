"""All that an outsider needs to check a kernel. The public names are in `verify` and `errors`."""
