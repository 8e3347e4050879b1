"""The controls that span objects: groups, pauses and standing instructions."""
