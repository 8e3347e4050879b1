"""Queries about agents: their state, their authority and the decisions on their requests."""
