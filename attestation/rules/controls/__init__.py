"""The controls that span objects: groups, counters, pauses, standing instructions and unique fields."""
