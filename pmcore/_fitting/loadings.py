"""What vectors of slopes add to a result: their loadings' errors, and what rotating needs."""

import numpy as np
import xarray as xr
from scipy import sparse

from pmcore._families.items import Items
from pmcore._fitting.fit import Fit
from pmcore._fitting.objective import Objective
from pmcore._kernels.scales import packed_places
from pmcore._passes.run import pieces
from pmcore._passes.scores import PIECE
from pmcore._persons.population import MultiNormal
from pmcore._results.rotation.frame import carried, joined, split

# Beyond this many parameters of the population, they are effects that hardly move the pooled one.
_MOST_POPULATION = 500
# The directions hold parameters squared: 290 MB at this size.
_MOST_PARAMETERS = 6_000
# Of forward differences, which then have about six digits.
_STEP = 1e-6


def pooled_covariance(rows: Objective, x: np.ndarray) -> np.ndarray | None:
    """Return the covariance by which slopes are standardised, if the items have loadings."""
    if not rows.problem.structure.itemset.has_slope_vectors:
        return None
    pooled = rows.parameters(x)[1].pooled(rows.weights)
    assert isinstance(pooled, MultiNormal)
    return pooled.covariance[0]


def _pooled_changes(fit: Fit, x: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the entries of ``x`` that move the pooled covariance, and its derivatives by them."""
    compiled, now = fit.problem.compiled, pooled_covariance(fit.objective, x)
    entries = [k for where in compiled.population for k in range(where.start, where.stop)]
    if now is None or len(entries) > _MOST_POPULATION:
        entries = []
    changes = np.empty((len(entries), *(() if now is None else now.shape)))
    for row, k in enumerate(entries):
        moved = x.copy()
        moved[k] += (step := _STEP if x[k] + _STEP < compiled.upper[k] else -_STEP)
        changes[row] = (np.asarray(pooled_covariance(fit.objective, moved)) - now) / step
    return entries, changes


def reported_jacobian(fit: Fit, x: np.ndarray, items: Items) -> sparse.csr_array:
    """Return the derivatives by ``x`` of all that the items report, the loadings coming last."""
    covariance, (entries, changes) = pooled_covariance(fit.objective, x), _pooled_changes(fit, x)
    jacobian = items.reported_jacobian(covariance) @ fit.problem.compiled.item_jacobian(x)
    if covariance is None or not entries:
        return jacobian
    now = items.loadings(covariance)
    columns = [(items.loadings(covariance + _STEP * each) - now).ravel() for each in changes]
    places = sparse.eye_array(x.size, format="csr")[entries]
    added = sparse.csr_array(np.array(columns).T / _STEP) @ places
    return jacobian + sparse.vstack(
        [sparse.csr_array((jacobian.shape[0] - now.size, x.size)), added]
    )


def _can_rotate(fit: Fit) -> bool:
    structure, itemset = fit.problem.structure, fit.problem.structure.itemset
    is_plain = structure.marginal and not structure.terms
    return is_plain and itemset.has_slope_vectors and bool(itemset.loads.all())


def error_directions(fit: Fit, x: np.ndarray, labels: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return an exploratory mode's group with a root of the covariance of all that rotates.

    The sum over ``direction`` of outer products is that covariance. ``labels`` is the result's
    standard errors.
    """
    if not _can_rotate(fit) or fit.covariance is None or x.size > _MOST_PARAMETERS:
        return {}
    compiled, root = fit.problem.compiled, fit.covariance.root(np.eye(x.size))
    entries, changes = _pooled_changes(fit, x)
    found = {
        "items": (("direction", "value"), (compiled.item_jacobian(x) @ root).T),
        "population_covariance": (
            ("direction", "scale", "scale_2"),
            np.tensordot(root[entries], changes, (0, 0)),
        ),
    }
    jacobian, start, names = compiled.values_jacobian(x), 0, carried(labels)
    for name, value in compiled.values(x).items():
        if name in names:
            rows = (jacobian[start : start + value.size] @ root).T
            found[name] = (
                ("direction", *map(str, labels[name].dims)),
                rows.reshape(-1, *value.shape),
            )
        start += value.size
    return {"error_directions": xr.Dataset(found, labels[names].coords)}


def error_covariances(fit: Fit, theta: np.ndarray, se: np.ndarray) -> dict[str, xr.Variable]:
    """Return what an exploratory result's ``abilities`` need to be rotated.

    The errors' correlations are the mode's, for each pair of scales in the order of
    ``np.triu_indices``.
    """
    if not _can_rotate(fit) or fit.full is None:
        return {}
    (n, size), gained = theta.shape, fit.full.estimates.information
    assert gained is not None and isinstance(fit.full.population, MultiNormal)
    shares = np.broadcast_to(fit.everybody.weights, n) / fit.everybody.total_weight
    (one, other), mean = np.triu_indices(size, 1), shares @ theta
    pairs, (error, between) = np.empty((n, one.size), np.float32), np.zeros((2, size, size))
    for rows in pieces(n, PIECE // size**2):
        prior = fit.full.population.take(rows).covariance
        correlation = split(prior - prior @ gained[rows][:, packed_places(size)] @ prior)[1]
        pairs[rows], away = correlation[:, one, other], theta[rows] - mean
        error += np.tensordot(shares[rows], joined(se[rows], correlation), 1)
        between += shares[rows] * away.T @ away
    return {
        "error_correlation": xr.Variable(("person", "pair_of_scales"), pairs),
        "mean_error_covariance": xr.Variable(("scale", "scale_2"), error),
        "theta_covariance": xr.Variable(("scale", "scale_2"), between),
    }
