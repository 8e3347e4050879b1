"""What the kernel tells resource providers: ACD Records and the policy disclosure."""
