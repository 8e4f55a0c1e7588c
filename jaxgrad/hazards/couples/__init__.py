"""Two lives whose survival functions a copula joins, and the laws of what depends on both."""
