"""Files, SQLite and sockets, for the kernel's process and the transparency service alike."""
