"""The rules of the Agent Passport System, for kernel and auditor alike."""
