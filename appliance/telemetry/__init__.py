"""Spans, metrics and logs. None is the record, and none names a person, an object or a secret."""
