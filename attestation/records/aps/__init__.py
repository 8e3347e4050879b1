"""The records of the Agent Passport System."""
