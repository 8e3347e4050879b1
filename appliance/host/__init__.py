"""Files, databases, sockets and calls out, for the kernel's process and the transparency service alike."""
