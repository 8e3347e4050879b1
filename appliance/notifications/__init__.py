"""The messages that tell people about the kernel, and their delivery by webhook and e-mail."""
