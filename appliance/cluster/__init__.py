"""What a primary and its shadows share besides the log: Zone B keys, reports and the restore marker."""
