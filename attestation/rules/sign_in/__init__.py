"""The rules of company sign-in, which the kernel and the audit share."""
