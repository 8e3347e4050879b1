"""The kernel's decisions and state. It reads no clock, and its one I/O is the signer that it is given."""
