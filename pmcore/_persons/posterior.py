"""What an integrator finds of some persons."""

from typing import NamedTuple

import numpy as np

from pmcore._data.stores import Block
from pmcore._passes.tables import Coded, Tables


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
        return {
            name: values
            for name, values in self._asdict().items()
            if isinstance(values, np.ndarray)
        }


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


class Posterior(NamedTuple):
    """A block's estimates, and its mass on each scale that has items."""

    estimates: Estimates
    scales: dict[int, ScaleMass]
