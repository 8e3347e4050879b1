"""The handlers of EscalationService."""
