"""Models: the `Hazard` contract, the families, and the parts that combine them."""
