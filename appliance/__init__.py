"""The Governing Enforcement Component. Users import its public names from `soos_gec`."""
