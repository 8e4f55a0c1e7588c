"""Groups of lives that share a random factor on their hazards."""
