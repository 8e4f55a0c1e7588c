"""The derivatives of each group's `log(sum(exp(terms)))` over some nodes, taken one node at a time.

By Louis's identity, the gradient is the mean of the nodes' gradients, and the Hessian is the mean of their Hessians
plus the covariance of their gradients. Each node counts by its share of the sum.
"""

from typing import Any, NamedTuple

from jaxgrad.numerics.arrays import (
    ByGroup,
    GroupTable,
    times_rows,
    weighted_products,
)


class NodeSums(NamedTuple):
    """Over the nodes so far: each group's mean gradient, and the weighted sum of all the gradients' outer products."""

    means: GroupTable
    products: Any

    def hessian(self, weights: ByGroup) -> Any:
        """Once all nodes are in: the weighted Hessian, but for the mean of the nodes' own Hessians."""
        return self.products - weighted_products(self.means, weights)


def with_node(sums: NodeSums | None, gradients: GroupTable, shares: ByGroup, weights: ByGroup) -> NodeSums:
    means = times_rows(gradients, shares)
    products = weighted_products(gradients, shares * weights)
    return NodeSums(means, products) if sums is None else NodeSums(sums.means + means, sums.products + products)
