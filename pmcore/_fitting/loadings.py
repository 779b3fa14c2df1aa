"""What vectors of slopes add to a result: their loadings' errors, and what rotating needs."""

import numpy as np
import xarray as xr
from scipy import sparse

from pmcore._families.items import Items
from pmcore._fitting.fit import Fit
from pmcore._fitting.objective import Objective
from pmcore._persons.population import MultiNormal

# Beyond this many parameters of the population, they are effects that hardly move the pooled one.
_MOST_POPULATION = 500
# The directions hold parameters squared: 290 MB at this size.
_MOST_PARAMETERS = 6_000
_ROTATED = ("mu", "sigma", "beta", "correlation")


def pooled_covariance(rows: Objective, x: np.ndarray) -> np.ndarray | None:
    """Return the covariance by which slopes are standardised, if the items have loadings."""
    if not rows.problem.structure.itemset.has_slope_vectors:
        return None
    pooled = rows.parameters(x)[1].pooled(rows.weights)
    assert isinstance(pooled, MultiNormal)
    return pooled.covariance[0]


def reported_jacobian(fit: Fit, x: np.ndarray, items: Items) -> sparse.csr_array:
    """Return the derivatives by ``x`` of all that the items report, the loadings coming last."""
    compiled, covariance = fit.problem.compiled, pooled_covariance(fit.objective, x)
    jacobian = items.reported_jacobian(covariance) @ compiled.item_jacobian(x)
    entries = [k for where in compiled.population for k in range(where.start, where.stop)]
    if covariance is None or not 0 < len(entries) <= _MOST_POPULATION:
        return jacobian
    now, columns = items.loadings(covariance), []
    for k in entries:
        moved = x.copy()
        moved[k] += (step := 1e-6 if x[k] + 1e-6 < compiled.upper[k] else -1e-6)
        columns.append(
            (items.loadings(pooled_covariance(fit.objective, moved)) - now).ravel() / step
        )  # type: ignore[arg-type]
    added = sparse.csr_array(np.array(columns).T) @ sparse.eye_array(x.size, format="csr")[entries]
    return jacobian + sparse.vstack(
        [sparse.csr_array((jacobian.shape[0] - now.size, x.size)), added]
    )


def error_directions(
    fit: Fit, x: np.ndarray, labels: xr.Dataset, items: xr.Dataset
) -> xr.Dataset | None:
    """Return a root of the covariance of an exploratory model's slopes and population.

    The sum over ``direction`` of outer products is that covariance. ``labels`` and ``items`` are
    the result's standard errors and its items' group.
    """
    compiled, itemset = fit.problem.compiled, fit.problem.structure.itemset
    is_exploratory = itemset.has_slope_vectors and itemset.loads.all()
    if not is_exploratory or fit.covariance is None or x.size > _MOST_PARAMETERS:
        return None
    slope = next(name for name, p in itemset.parameters.items() if p.kind == "slope")
    like = {slope: items[f"{slope}_se"]}
    rows, start = [compiled.item_jacobian(x)[itemset.slope_places.ravel()]], 0
    jacobian = compiled.values_jacobian(x)
    for name, value in compiled.values(x).items():
        if name in _ROTATED:
            like[name] = labels[name]
            rows.append(jacobian[start : start + value.size])
        start += value.size
    root = np.linalg.qr((sparse.vstack(rows) @ fit.covariance.root(np.eye(x.size))).T, mode="r")
    parts = np.split(root, np.cumsum([each.size for each in like.values()])[:-1], axis=1)
    return xr.Dataset(
        {
            name: xr.DataArray(
                part.reshape(-1, *each.shape), each.coords, ("direction", *each.dims)
            )
            for (name, each), part in zip(like.items(), parts, strict=True)
        }
    )
