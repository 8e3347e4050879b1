"""The commands that answer an auditor's questions. Each verifies the log before it answers."""
