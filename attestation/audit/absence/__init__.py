"""Checks that no permitted action of a complete log matches a rule that was written afterwards."""
