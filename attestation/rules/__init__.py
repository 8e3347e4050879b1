"""Pure checks that the kernel and an auditor share."""
