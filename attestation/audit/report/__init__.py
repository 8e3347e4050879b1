"""One page about an audit, for a reader who runs no command."""
