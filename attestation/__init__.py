"""The verifier of kernels and their records. Users import its public names from `soos_gec`."""
