"""Parts that combine with any law and any data."""
