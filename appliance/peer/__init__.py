"""PEER: transactions with other kernels. Its decisions are in `kernel.peerings`."""
