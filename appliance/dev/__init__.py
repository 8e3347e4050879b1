"""Throwaway parts for development and the demo. Everything here is simulated hardware."""
