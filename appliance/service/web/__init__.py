"""The workflows for the certificate that the kernel presents to browsers."""
