"""The handlers of LookupService, which finds objects and describes them for people."""
