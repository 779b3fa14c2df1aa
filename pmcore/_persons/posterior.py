"""What an integrator finds of some persons."""

from typing import NamedTuple

import numpy as np

from pmcore._data.stores import Block
from pmcore._kernels import linear, mass
from pmcore._kernels.rows import aligned
from pmcore._passes.counts import Tally
from pmcore._passes.run import PerPerson
from pmcore._passes.tables import Coded, Tables, per_row


class Estimates(NamedTuple):
    """Each person's ability and its variance, with a column for each scale if there are several.

    ``loglik`` is the marginal log-likelihood, which a mode lacks. ``gradient`` and ``information``
    are its derivatives by the population, in the form that the population reads them. They are
    left out where they follow from the mean and variance. A population of terms has its weighted
    gradients in ``cotangents`` instead, and each person's mean and variance of ``latents``.
    """

    theta: np.ndarray
    variance: np.ndarray
    loglik: np.ndarray | None = None
    gradient: np.ndarray | None = None
    information: np.ndarray | None = None
    latents: np.ndarray | None = None
    cotangents: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, rows: dict[str, np.ndarray]) -> "Estimates":
        """Take back the `rows` that a pass has joined."""
        return cls._make(rows.get(name, cls._field_defaults.get(name)) for name in cls._fields)

    @property
    def rows(self) -> dict[str, np.ndarray]:
        """The arrays by name, as a pass joins them."""
        return {k: v for k, v in self._asdict().items() if isinstance(v, np.ndarray)}


class Normals(NamedTuple):
    """Rows of means and of covariances."""

    mean: np.ndarray
    covariance: np.ndarray


class ScaleMass(NamedTuple):
    """The persons' posterior mass on one scale's grid (see ``_kernels/abilities.py``).

    ``values`` says where the scale's items are among all items' values, and ``theta`` is the mean.
    """

    values: np.ndarray | slice
    tables: Tables
    block: Block
    coded: Coded
    spans: np.ndarray
    mass: np.ndarray
    theta: np.ndarray

    def tally(self, weights: PerPerson, by_code: bool) -> Tally:
        """Count the block's answers at its persons' weighted mass."""
        itemset, n_nodes, coded = self.tables.items.set, self.tables.grid.nodes.size, self.coded
        if by_code and coded.linear.any():
            coded = self.tables.without_sums(self.block)
        summed, tally, found = coded.linear, Tally(), (self.spans, self.mass)
        if summed.any():
            shares = per_row(weights * summed, 0)
            tally.persons = mass.at_nodes(*found, shares, n_nodes)
            codes = itemset.first_code, itemset.n_codes
            tally.sums = linear.code_sums(coded.dense, *codes, shares, self.theta)
            if coded.gaps is not None:
                tally.gaps = aligned((itemset.size, n_nodes), np.zeros)
                rows = (*coded.gaps, np.arange(itemset.size), summed)
                mass.general_counts(*rows, *found, shares, tally.gaps)
        if not summed.all():
            packing, counts = coded.packing, aligned((coded.packing.n_codes, n_nodes), np.zeros)
            rows = (*coded.packed, packing.first, ~summed)
            mass.general_counts(*rows, *found, per_row(weights, summed.size), counts)
            tally.packed[packing.radix, packing.size] = counts
        return tally


class Posterior(NamedTuple):
    """A block's estimates, and its mass on each scale that has items."""

    estimates: Estimates
    scales: dict[int, ScaleMass]
