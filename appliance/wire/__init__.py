"""The wire contract: messages generated from proto/, and the status of each error."""
