"""The workflows that serve people's browsers."""
