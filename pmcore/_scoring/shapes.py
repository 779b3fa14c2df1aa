"""A free shape for each group's distribution of ability, which any integrator can work with.

A group's density is a normal one times ``exp(h . polynomials(theta))``, a smooth departure as in
Neyman's (1937) test. To an integrator that factor is one more item, which the whole group answered.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse, special

from pmcore._data.storage.spread import Placement
from pmcore._data.stores import Block
from pmcore._families.base import Family, Parameter
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet, Scales

# The normal's own mean and SD stand for degrees 1 and 2. A test tells next to nothing of degree 9.
DEGREES = np.arange(3, 9)
# In SDs. At 2 the polynomials reach 40 in the tails, where noise then raises false modes.
_WIDTH = 1.4


@cache
def _polynomials() -> np.ndarray:
    """Return the coefficients of powers of ``tanh(z / width)``, orthonormal for a normal z.

    Unlike Hermite's they are bounded, so any multiple of them leaves a density.
    """
    nodes, weights = special.roots_hermitenorm(100)
    powers = np.vander(np.tanh(nodes / _WIDTH), DEGREES[-1] + 1, increasing=True)
    triangle = np.linalg.qr(powers * np.sqrt(weights / weights.sum())[:, None], "r")
    return np.linalg.inv(triangle)[:, DEGREES]


class Shape(Family):
    """The factor as an item, for abilities that ``a theta - b`` standardises."""

    name, n_categories, scored = "shape", 2, False
    parameters = (
        Parameter("a", "slope"),
        Parameter("b", "intercept"),
        *(Parameter(f"h{degree}", "other") for degree in DEGREES),
    )

    def log_probabilities(
        self, theta: np.ndarray, a: np.ndarray, b: np.ndarray, **heights: np.ndarray
    ) -> np.ndarray:
        """Return the factor's logarithm for both answers. It is normalised elsewhere."""
        coefficients = np.tensordot(_polynomials(), np.array(list(heights.values())), 1)
        bounded = np.tanh((a * theta - b) / _WIDTH)
        return np.polynomial.polynomial.polyval(bounded, coefficients, False).repeat(2, axis=1)

    def symbolic(self, theta: TensorVariable, **parameters: TensorVariable) -> TensorVariable:
        """Refuse, since no model holds such an item."""
        raise NotImplementedError

    def steepness(self, a: np.ndarray, b: np.ndarray, **heights: np.ndarray) -> np.ndarray:
        """Allow for the wiggles of the highest degree."""
        return np.sqrt(DEGREES[-1]) * np.abs(a[:, 0, 0])


def with_shapes(items: Items, scale: int, mean: np.ndarray, sd: np.ndarray) -> Items:
    """Append a flat `Shape` on one scale for each group, around these means and SDs.

    With shapes on several scales at once, expectation propagation could not normalise them.
    """
    before, added, scales = items.set, [scale] * mean.size, items.set.scales
    if scales:
        scales = Scales(scales.names, (*scales.of_item, *added))
    families = [*before.families, *[Shape()] * len(added)]
    itemset = ItemSet(families, [*before.n_categories, *[2] * len(added)], scales)
    values = np.append(items.values, np.zeros(itemset.n_values - before.n_values))
    shapes = itemset.groups[-1]
    named = shapes.named(shapes.matrix(values))
    named["a"][:, 0, 0], named["b"][:, 0, 0] = 1 / sd, mean / sd
    return Items(itemset, values)


@dataclass(frozen=True, eq=False)
class ShapeAnswers(Placement):
    """Gives each person an answer to their own group's shape."""

    @classmethod
    def of(cls, n_items: int, n_groups: int) -> "ShapeAnswers":
        """Follow the order of `with_shapes`."""
        items, shapes = np.tile(np.arange(n_items), (n_groups, 1)), n_items + np.arange(n_groups)
        return cls(np.column_stack([items, shapes]), n_items + n_groups)

    def apply(self, block: Block, form: np.ndarray | int) -> Block:
        """Append the answer, and place it by each row's group."""
        added = np.ones((block.shape[0], 1), np.uint8)
        if isinstance(block, np.ndarray):
            return super().apply(np.hstack([block, added]), form)
        return super().apply(sparse.hstack([block, sparse.csr_array(added)], format="csr"), form)
