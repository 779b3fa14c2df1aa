"""Rotating a whole result."""

import json
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._compat import Result
from pmcore._data.cells import show_some
from pmcore._guards import warn
from pmcore._passes.run import pieces
from pmcore._passes.scores import PIECE
from pmcore._passes.threads import serial_blas
from pmcore._results.format import Stored, pack
from pmcore._results.labels import SAMPLE_DIMS, stacked, storable
from pmcore._results.rotation import search
from pmcore._results.rotation.frame import MATRIX, Values, both_sides, joined, split, times
from pmcore._results.rotation.search import CRITERIA, STEP, Criterion

# Averaging over frames that differ by 18 degrees, whose sine this is, shrinks abilities by 5%.
_MOST_WOBBLE = 0.3


def rotate(
    fit: Result, method: Literal["oblimin", "varimax", "geomin"] | ArrayLike = "oblimin"
) -> Result:
    """Turn exploratory factors so that each item loads on as few as possible.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map`, `sample` or `robust_errors` returned for a model in which every item loads
        on every scale, such as ``irt_model(responses, scales=5)``. It may be rotated already.
    method : {"oblimin", "varimax", "geomin"}, array or DataFrame, default "oblimin"
        "varimax" keeps the factors uncorrelated, and the others let them correlate. A matrix is a
        target: items x factors of standardised loadings, with NaN where any value will do. A
        DataFrame is matched by item label, and its columns name the factors.

    Returns
    -------
    InferenceData or DataTree
        A new result that fits equally well, with slopes, ``loading``, ``correlation``, abilities
        and any ``mu``, ``sigma`` and ``beta`` for the new factors. A mode's standard errors allow
        for the rotation being estimated too. Each draw of a posterior is rotated on its own, and
        its factors are matched to those of the mean. The group ``unrotated`` keeps the model's own
        variables, and the ``rotation_matrix`` that takes their abilities to the new ones.

    Notes
    -----
    The criterion judges the standardised loadings, without Kaiser's normalisation. Oblimin is the
    direct quartimin, and geomin adds 0.01 to each square. The best of 64 fixed starts is taken.
    Unless a target says otherwise, factors are sorted by their sums of squared loadings, and each
    points the way of its large loadings.

    Examples
    --------
    >>> data = simulate(2000, 8, a=1.5, scales=[0] * 5 + [1] * 3, random_seed=0)
    >>> fit = find_map(irt_model(data["responses"], scales=2), progressbar=False)
    >>> item_table(rotate(fit))[["loading_F1", "loading_F2"]].to_numpy().argmax(axis=1)
    array([0, 0, 0, 0, 0, 1, 1, 1])
    """
    stored = _exploratory(fit)
    target = None if isinstance(method, str) else _read_target(method, stored)
    if target is None and method not in CRITERIA:
        raise ValueError(
            f'method is {method!r}. Choose "oblimin", "varimax" or "geomin", or give a target of '
            "items x factors."
        )
    goal = None if target is None else target.to_numpy()
    criterion = CRITERIA[str(method)] if goal is None else search.towards(goal)
    itemset, old = stored.items.set, Values.of(stored)
    with serial_blas():
        white, whitening = old.white(itemset)
        white = white[:, stored.items.first_versions]
        mean, turns = search.consensus(white)
        best = search.in_usual_order(mean, search.best_axes(criterion, mean), goal)
        axes = turns @ best
        if stored.is_posterior:
            axes = search.axes_of_draws(criterion, white, axes, search.loadings_on(mean, best))
        matrices = old.in_units(axes.swapaxes(1, 2) @ whitening)
        new = old.turned(itemset, matrices)
        moved = None if stored.is_posterior else _moved(stored, old, criterion, white[0], axes[0])
        groups = _parameter_groups(stored, new, moved)
        groups["abilities"] = _abilities(stored, matrices, new)
    groups["unrotated"] = _unrotated(stored, matrices)
    for group, name in (("posterior", "theta"), ("standard_errors", "se")):
        if "theta" in stored.groups.get(group, ()) and name in groups["abilities"]:
            like, values = stored.groups[group]["theta"], groups["abilities"][name].to_numpy()
            found = times(matrices, stacked(like)) if stored.is_posterior else values
            groups[group]["theta"] = like.copy(data=found.reshape(like.shape))
    label = method if target is None else "target"
    groups["optimizer_result"] = stored.record.assign_attrs(rotation=label)
    names = [f"F{k + 1}" for k in range(itemset.n_scales)] if target is None else target.columns
    kept = {key: group for key, group in stored.groups.items() if key != "error_directions"}
    return pack(_renamed(kept | groups, pd.Index(names)))


def _exploratory(fit: Result) -> Stored:
    stored = Stored.of(fit)
    if not (stored.items.scales and stored.items.set.loads.all()):
        raise ValueError(
            "fit has no exploratory factors: it has one scale, or the model says which items load "
            "on which. Fit irt_model(responses, scales=2), or with another number of factors."
        )
    stored.require_abilities()
    if "mean_error_covariance" not in stored.abilities:
        raise ValueError(
            "fit cannot be rotated, since its population is not normal or other terms of the "
            "model read the abilities. Rotate a fit of the answers alone, and then name each "
            "scale's items in scales=."
        )
    if stored.groups["posterior"].sizes["draw"] != stored.statistics.sizes["draw"]:
        raise ValueError("fit is a mode with draws of abilities. Rotate it before drawing those.")
    return stored


def _read_target(given: object, stored: Stored) -> pd.DataFrame:
    """Return a target in the order of the fit's items, with the factors' names as its columns."""
    labels, size = stored.items.labels[stored.items.first_versions], stored.items.set.n_scales
    given = given.to_pandas() if isinstance(given, xr.DataArray) and given.ndim == 2 else given
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.shape != (len(labels), size):
        found = f"has shape {values.shape}" if values.ndim else f"is a {type(given).__name__}"
        raise ValueError(
            f'method {found}. Give "oblimin", "varimax", "geomin", or a target of numbers with '
            f"a row for each of the {len(labels)} items and a column for each of {size} factors."
        )
    target = pd.DataFrame(values, columns=[f"F{k + 1}" for k in range(size)])
    if isinstance(given, pd.DataFrame):
        if not given.columns.is_unique:
            raise ValueError("The target has two columns of one name. Give each factor its own.")
        if not isinstance(given.columns, pd.RangeIndex):
            target.columns = given.columns
        rows, wanted = (pd.Index(map(str, each)) for each in (given.index, labels))
        if not len(absent := wanted.difference(rows)):
            target = target.iloc[rows.get_indexer(wanted)]
        elif not isinstance(given.index, pd.RangeIndex):
            raise ValueError(f"The target has no row for the items {show_some(absent)}. Add them.")
    if (np.abs(values) > 1).any():
        raise ValueError(
            f"The target reaches {np.nanmax(np.abs(values)):g}, and is one of standardised "
            "loadings. Give values from -1 to 1, and NaN where any will do."
        )
    if (few := target.count() < size - 1).any():
        raise ValueError(
            f"The target leaves the factors {show_some(target.columns[few])} open. Give each at "
            f"least {size - 1} value(s), such as 0 for items that do not measure it."
        )
    return target


def _moved(
    stored: Stored, old: Values, criterion: Criterion, white: np.ndarray, axes: np.ndarray
) -> Values | None:
    """Return the rotated mode after a `STEP` along each direction of its errors, if those exist."""
    itemset, directions = stored.items.set, stored.groups.get("error_directions")
    if directions is None:
        warn(
            "The rotated solution has no standard errors, since fit has none or is too large to "
            "keep their covariance. If it converged, rotate the draws of pmcore.sample."
        )
        return None
    moved = old.moved(directions, STEP)
    changed, whitening = moved.white(itemset)
    found = search.axes_nearby(criterion, white, axes, changed[:, stored.items.first_versions])
    if found is None:
        warn(
            "The factors can turn without changing the criterion, so their loadings are arbitrary "
            "and have no standard errors. Fit fewer factors, or use a fuller target."
        )
        return None
    return moved.turned(itemset, moved.in_units(found.swapaxes(1, 2) @ whitening))


def _parameter_groups(stored: Stored, new: Values, moved: Values | None) -> dict[str, xr.Dataset]:
    """Return the posterior and the items' group, and a mode's errors with their directions."""
    itemset, statistics, before = stored.items.set, stored.statistics, stored.groups["posterior"]
    reported, shape = new.reported(itemset), tuple(statistics.sizes[dim] for dim in SAMPLE_DIMS)
    values, changes = reported | new.named, {}
    if moved is not None:
        changes = {
            k: (v - values[k]) / STEP for k, v in (moved.reported(itemset) | moved.named).items()
        }
    dims = {name: statistics[name].dims[2:] for name in reported}
    for name, value in new.named.items():
        of_name = ("scale", "scale_2") if name == "correlation" else ("scale",)
        known = before[name].dims[2:] if name in before else ()
        fits = len(known) == value.ndim - 1
        dims[name] = known if fits else ("group",) * (value.ndim - 1 - len(of_name)) + of_name
    labels = {**before.indexes, **statistics.indexes}
    coords = {dim: labels[dim] for of_name in dims.values() for dim in of_name if dim in labels}
    draws = xr.Dataset(
        {k: ((*SAMPLE_DIMS, *dims[k]), v.reshape(*shape, *v.shape[1:])) for k, v in values.items()},
        coords | {dim: before[dim] for dim in SAMPLE_DIMS},
    )
    directions = xr.Dataset({k: (("direction", *dims[k]), v) for k, v in changes.items()}, coords)
    if stored.is_posterior:
        errors = draws.map(lambda v: v.std(SAMPLE_DIMS, skipna=False))
    elif moved is None:
        errors = np.nan * draws.isel(chain=0, draw=0, drop=True)
    else:
        errors = (directions**2).sum("direction", skipna=False) ** 0.5
    # The bins lie along each item's slopes, whose length an oblique rotation changes.
    lengths = (
        np.linalg.norm(v[:, itemset.slope_places].mean(axis=0), axis=1, keepdims=True)
        for v in (stored.items.draws(), new.items)
    )
    ratio = np.divide(*(np.maximum(length, 1e-300) for length in lengths))
    found = {name: draws[name].variable for name in reported}
    found |= {f"{name}_se": errors[name].variable for name in reported}
    if "bin_theta" in statistics:
        found["bin_theta"] = statistics["bin_theta"].variable * ratio.astype(np.float32)
    own_items = {"item": stored.items.first_versions}
    groups = {"posterior": draws.isel(own_items), "item_statistics": statistics.assign(found)}
    if not stored.is_posterior:
        attrs = stored.groups["standard_errors"].attrs
        groups["standard_errors"] = errors.isel(own_items).assign_attrs(attrs)
    if moved is not None:
        groups["error_directions"] = directions[list(new.named)].assign(
            items=(("direction", "value"), (moved.items - new.items) / STEP),
            population_covariance=(
                ("direction", "scale", "scale_2"),
                (moved.pooled - new.pooled) / STEP,
            ),
        )
    return groups


def _abilities(stored: Stored, matrices: np.ndarray, new: Values) -> xr.Dataset:
    """Return the persons' group. A posterior's abilities are means, and get the mean matrix."""
    old, matrix = stored.abilities, matrices.mean(axis=0, keepdims=True)
    wobble = (matrices - matrix) @ np.linalg.cholesky(Values.of(stored).pooled)
    if np.sqrt((wobble**2).sum(axis=2).mean(axis=0)).max() > _MOST_WOBBLE:
        warn(
            "The draws' factors point in many directions, so the abilities that were averaged over "
            "them are too close to 0. Take them from pmcore.score with the rotated result."
        )
    found = dict(zip(("population_sd", "population_correlation"), split(new.pooled), strict=True))
    found["population_mean"] = times(matrices, stacked(old["population_mean"]))
    for name in ("mean_error_covariance", "theta_covariance"):
        found[name] = both_sides(matrix, old[name].to_numpy()[None])[0]
    error, between = found["mean_error_covariance"].diagonal(), found["theta_covariance"].diagonal()
    found["reliability"] = between / (between + error)
    if "theta" in old:
        (one, other), sd = np.triu_indices(len(error), 1), old["se"].to_numpy()
        found["theta"], found["se"] = old["theta"].to_numpy() @ matrix[0].T, np.empty_like(sd)
        pairs = found["error_correlation"] = old["error_correlation"].to_numpy().copy()
        for rows in pieces(len(sd), PIECE // len(error) ** 2):
            correlation = np.ones((len(sd[rows]), *matrix.shape[1:]))
            correlation[:, one, other] = correlation[:, other, one] = pairs[rows]
            covariance = both_sides(matrix, joined(sd[rows], correlation)[None])[0]
            found["se"][rows], correlation = split(covariance)
            pairs[rows] = correlation[:, one, other]
    return old.assign({k: old[k].copy(data=v.reshape(old[k].shape)) for k, v in found.items()})


def _unrotated(stored: Stored, matrices: np.ndarray) -> xr.Dataset:
    """Return the model's own variables, with the matrix from their frame to the latest."""
    source = stored.groups.get("unrotated", stored.groups["posterior"])
    if MATRIX in source:
        matrices = matrices @ stacked(source[MATRIX])
    shape = *(source.sizes[dim] for dim in SAMPLE_DIMS), *matrices.shape[1:]
    matrix = (*SAMPLE_DIMS, "rotated_scale", "scale"), matrices.reshape(shape)
    persons = source["theta"].dims[2:3] if "theta" in source else ()
    return source.drop_dims([*persons, "person"], errors="ignore").assign({MATRIX: matrix})


def _renamed(groups: dict[str, xr.Dataset], names: pd.Index) -> dict[str, xr.Dataset]:
    for key, group in groups.items():
        dims = {"rotated_scale"} if key == "unrotated" else {"scale", "scale_2"} & {*group.dims}
        groups[key] = group.assign_coords(dict.fromkeys(dims, storable(names)))
    scales = json.dumps(names.tolist(), default=str)
    return groups | {"item_statistics": groups["item_statistics"].assign_attrs(scales=scales)}
