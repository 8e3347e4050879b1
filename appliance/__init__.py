"""The Governing Enforcement Component. The public names are in `client`."""
