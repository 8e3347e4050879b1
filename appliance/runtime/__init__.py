"""Puts the parts together from one configuration."""
