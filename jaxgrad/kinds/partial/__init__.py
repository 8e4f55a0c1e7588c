"""The partial likelihood, in which each event is set against the lives that were at risk of it."""
