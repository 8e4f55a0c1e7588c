"""The likelihood of couples."""
