"""Rows whose terms depend on each other.

They all have one shape. Each row gives a few numbers, a fixed linear map joins them, and a term is taken of the result.
The Hessian is then the rows' own, each weighted by how much the terms depend on it, plus products of the mapped
gradients. `Packed.summed` gives those gradients and `Packed.rewrite` takes those weights, both where the rows lie.
"""
