"""The search for objects, and queries about the authority that agents have over them."""
