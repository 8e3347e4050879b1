"""Makes the C allocator give large blocks back to the system."""

import ctypes

M_MMAP_THRESHOLD, LARGE_BYTES = -3, 1 << 20


def release_large_blocks() -> None:
    """
    Gives each large block its own mapping, which ends when the block is freed.

    By default, glibc raises this threshold to the size of the largest freed block. Each thread's heap would
    then keep the space of the attachments and tool results that have passed through it.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, LARGE_BYTES)
