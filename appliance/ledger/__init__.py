"""The one write path: order, sign, store, register."""
