"""What runs inside the image, and the disks that it is given."""

# The size of a state disk.
DEFAULT_GIB = 8
