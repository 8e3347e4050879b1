"""Evidence formats of the hardware."""
