"""The replay of a candidate policy bundle on the requests that a log has recorded."""
