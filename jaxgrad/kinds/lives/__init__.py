"""Independent lives, and deaths on exposure. `terms.py` states their likelihood."""
