"""The workflows for backups, and for a move to a new machine."""
