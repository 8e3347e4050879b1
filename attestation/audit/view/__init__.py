"""The typed view of a verified log: one row for each decision, with the names that people know."""
