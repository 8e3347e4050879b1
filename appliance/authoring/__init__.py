"""What a policy author does without a kernel: build a bundle from its folder, check it and test it."""
