"""The models that graduation fits."""
