"""What people look up: the search for objects, and the authority that agents have over them."""
