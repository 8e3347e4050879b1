"""The shape of each signed record, and the check of its signature."""
