"""
The replay of the log, which decides each request again on a state rebuilt from the entries alone.

The replay calls the same rules as the kernel, and uses none of the kernel's state. Whatever it remembers from
one entry to the next is in a `Store`: either in a table, or in an attribute that is annotated in the body of
its class, which `Store.keep` saves.
"""
