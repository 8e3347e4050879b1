"""The commands for backups, the recovery key, and recovering or moving a kernel to a new machine."""
