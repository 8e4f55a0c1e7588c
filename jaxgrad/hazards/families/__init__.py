"""The laws, a few related ones to a file."""
