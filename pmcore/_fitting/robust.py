"""Sandwich standard errors, for samples with weights, clusters and strata."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from scipy import sparse

from pmcore._compat import Result
from pmcore._data.cells import show_some
from pmcore._data.grouping import person_column, read_grouping
from pmcore._data.stores import Block
from pmcore._data.weights import Weights, WeightType
from pmcore._fitting.assemble import error_groups
from pmcore._fitting.correction import corrected
from pmcore._fitting.curvature import Covariance
from pmcore._fitting.fit import Fit, Plan
from pmcore._fitting.information import information, population_scores, prior_information
from pmcore._fitting.loadings import error_directions
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.problem import Problem
from pmcore._fitting.selection import on_rows
from pmcore._fitting.start import first_point
from pmcore._guards import require_memory, warn
from pmcore._models.compiling.cache import compile_model
from pmcore._models.reading.structure import Structure
from pmcore._passes.run import PerPerson, Sums, cut, pieces, run_pass
from pmcore._passes.scores import PIECE
from pmcore._passes.summary import summarise
from pmcore._passes.threads import serial_blas
from pmcore._persons.integrator import Integrator
from pmcore._persons.population import Population
from pmcore._persons.scales import Accuracy
from pmcore._results.fitted import matched
from pmcore._results.format import Stored, pack, weights_fingerprint

# A dense matrix of this size takes 200 MB. With fewer degrees of freedom, Student's t is over 4%
# wider than the normal, and with fewer clusters an error is itself off by a quarter.
_MOST_PARAMETERS, _FEWEST_DEGREES, _FEWEST_CLUSTERS = 5_000, 30, 10


class _Design(NamedTuple):
    """Each row's cluster, if there are any, its stratum, and how many persons it was drawn as."""

    cluster: np.ndarray | None
    stratum: np.ndarray
    persons: np.ndarray

    @property
    def unit(self) -> np.ndarray:
        """Each row's cluster, or else its own number."""
        return np.arange(self.stratum.size) if self.cluster is None else self.cluster

    @property
    def stratum_of_unit(self) -> np.ndarray:
        """The stratum of each of those."""
        return self.stratum[np.unique(self.unit, return_index=True)[1]]

    @property
    def draws(self) -> np.ndarray:
        """How many independent draws each of those is."""
        if self.cluster is None:
            return self.persons
        return np.minimum(np.bincount(self.cluster, self.persons > 0), 1)


def robust_errors(
    fit: Result,
    model: pm.Model | None = None,
    *,
    clusters: ArrayLike | str | None = None,
    strata: ArrayLike | str | None = None,
    weight_type: WeightType = "sampling",
) -> Result:
    """Replace a mode's standard errors by sandwich errors for the sample's design.

    The errors also hold if the model is wrong. Clusters are taken as drawn with replacement within
    strata.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` returned for a marginal model.
    model : pymc.Model, optional
        The model that was fitted; by default the one in context.
    clusters : array_like or str, optional
        Each person's primary sampling unit, such as their school, or the name of a column of the
        responses' ``person_data``. By default every person is one.
    strata : array_like or str, optional
        Each person's stratum, likewise. A cluster's label need be distinct only within a stratum.
    weight_type : {"sampling", "counts"}, default "sampling"
        What the model's weights are. With sampling weights a row is one person, and their unit
        does not matter. With counts, the errors are those of the repeated rows.

    Returns
    -------
    InferenceData or DataTree
        A new result with the same estimates. ``standard_errors`` and `item_table` have the
        sandwich errors, but the abilities keep their own.

    Notes
    -----
    The priors' precision is added to the variance of the gradient, so a parameter that its prior
    decides keeps that uncertainty.
    """
    stored, structure = _checked(fit, model)
    are_counts = Weights.of(structure.weights, weight_type).are_counts
    design = _design(structure, clusters, strata, are_counts)
    with serial_blas():
        rebuilt = _rebuilt(fit, stored, structure, are_counts)
        assert rebuilt.full and rebuilt.state and rebuilt.covariance
        _warn_of_few(rebuilt, design)
        variance = _gradient_variance(rebuilt, rebuilt.full, design)
        variance += prior_information(rebuilt.objective, rebuilt.state, exact=False).toarray()
        values, vectors = np.linalg.eigh(variance)
        root = rebuilt.covariance.solve(vectors * np.sqrt(np.maximum(values, 0.0)))
        rebuilt.covariance = Covariance.of(root)
        errors, of_items = error_groups(rebuilt, rebuilt.x, stored.abilities["se"].to_numpy())
    statistics, described = stored.statistics, {"errors": "sandwich"}
    described["errors"] += f", {design.unit.max() + 1:,} clusters" if clusters is not None else ""
    described["errors"] += f", {design.stratum.max() + 1:,} strata" if strata is not None else ""
    columns = {f"{k}_se": (statistics[f"{k}_se"].dims, v) for k, v in of_items.items()}
    replaced = {
        "standard_errors": errors.assign_attrs(described),
        "item_statistics": statistics.assign(columns),
        "optimizer_result": stored.record.assign_attrs(described),
    }
    return pack(stored.groups | replaced | error_directions(rebuilt, rebuilt.x, errors))


def _checked(fit: Result, model: pm.Model | None) -> tuple[Stored, Structure]:
    stored, structure = matched(fit, model)
    attrs = stored.record.attrs
    for wrong, problem in (
        (stored.is_posterior, "is a posterior. Give the mode from pmcore.find_map"),
        ("rotation" in attrs, "is rotated. Give the fit itself, and rotate what is returned"),
        (not stored.marginal, 'has joint abilities. Fit the model with abilities="marginal"'),
        (not stored.record["converged"], "did not converge. Resume it with start=fit"),
        (attrs["calibration"] == "none", "is of an uncalibrated coreset. Use calibrate=True"),
        (
            "integrated_out" in attrs,
            "has random effects, for which its errors already allow. For a sandwich, "
            "fit the model without them",
        ),
        (
            attrs["weights_fingerprint"] != weights_fingerprint(structure.weights),
            "has other weights than the model. Give the model that was fitted",
        ),
        (
            stored.record["x"].size > _MOST_PARAMETERS,
            f"has over {_MOST_PARAMETERS:,} parameters. Free fewer items, or fit fewer groups",
        ),
    ):
        if wrong:
            raise ValueError(f"No sandwich errors can be found, since fit {problem}.")
    return stored, structure


def _design(
    structure: Structure,
    clusters: ArrayLike | str | None,
    strata: ArrayLike | str | None,
    are_counts: bool,
) -> _Design:
    persons, data = structure.labels["person"], getattr(structure.model, "person_data", None)
    unit, layer = (
        None if value is None else read_grouping(person_column(value, name, data), persons, name)
        for name, value in (("clusters", clusters), ("strata", strata))
    )
    stratum = np.zeros(len(persons), np.int64) if layer is None else layer.codes
    units = None if unit is None else pd.factorize(stratum * len(unit.labels) + unit.codes)[0]
    counts = np.broadcast_to(structure.weights if are_counts else 1.0, stratum.shape)
    design = _Design(units, stratum, counts)
    sizes = np.bincount(design.stratum_of_unit, design.draws)
    if (alone := (sizes > 0) & (sizes < 2)).any():
        what = "cluster" if unit else "person"
        where = f"The strata {show_some(layer.labels[alone])} have" if layer else "The sample has"
        raise ValueError(
            f"{where} only one {what}, which shows no variance. Merge such a stratum with a "
            "similar one, or split its cluster into its own sampling units."
        )
    by_person = [each.variables[0] for each in structure.person_terms]
    if unit and (apart := [v.name for v in structure.other_observed if v not in by_person]):
        warn(
            f"The likelihood terms {show_some(apart)} are not known to have a row for each person, "
            "so they count as independent of the clusters. If they are of the same persons, give "
            f"them dims={structure.dims[0]!r} and fit the model again."
        )
    return design


def _rebuilt(result: Result, stored: Stored, structure: Structure, are_counts: bool) -> Fit:
    """Return the fit at its mode. Sampling weights are made to average 1."""
    weights = np.atleast_1d(structure.weights)
    unit = 1.0 if are_counts else np.mean(weights, where=weights > 0)
    structure = replace(structure, weights=structure.weights / unit)
    summary = summarise(structure.store, structure.itemset)
    problem = Problem(structure, compile_model(structure, jacobian=False), summary)
    plan = Plan(None, None, "leverage", True, 0.0, False)
    accuracy: Accuracy = int(stored.record["integration_level"]) if structure.terms else "rough"
    everybody = replace(Objective.whole(problem), accuracy=accuracy)
    fit = Fit(everybody, plan, np.random.default_rng(0), first_point(problem, result))
    state = full = fit.begin(everybody)
    moved = (full.theta - stored.abilities["theta"].to_numpy()) ** 2 / full.variance
    if not np.mean(moved) < 0.02**2:
        raise ValueError(
            "fit is of another model: the persons' groups or covariates, or the fixed items, "
            "differ. Give the model that was fitted."
        )
    if stored.record.attrs["calibration"] != "full":
        index, weight = (stored.groups["coreset"][name].to_numpy() for name in ("index", "weight"))
        state = fit.begin(on_rows(problem, index, weight / unit, accuracy))
    curvature = information(fit.objective, state, exact=True)
    if fit.objective is not fit.everybody:
        curvature = corrected(curvature, (fit.objective, state), (everybody, full))
    fit.invert(curvature, fit.x)
    return fit


def _warn_of_few(fit: Fit, design: _Design) -> None:
    units = design.unit
    live = np.flatnonzero(np.broadcast_to(fit.everybody.weights, units.shape))
    n_units = int(design.draws[np.unique(units[live])].sum())
    if (degrees := n_units - np.unique(design.stratum[live]).size) < _FEWEST_DEGREES:
        warn(
            f"The clusters leave only {degrees} degrees of freedom, so these errors are noisy and "
            "tend to be too small. Use Student's t with that many for intervals."
        )
    reach, size = fit.everybody.sample.reach, fit.x.size
    members = sparse.csr_array(
        (np.ones(live.size), (units[live], live)), (units.max() + 1, units.size)
    )
    counts = design.draws @ ((members @ fit.everybody.sample.subpopulations.by_row(reach)) > 0)
    if (few := (counts > 0) & (counts < min(_FEWEST_CLUSTERS, n_units))).any():
        names = [*fit.problem.names(few[:size]), *["the first group"] * bool(few[size:].any())]
        warn(
            f"{show_some(names)} rest on under {_FEWEST_CLUSTERS} clusters or persons, so errors "
            "that involve them can be far too small. Merge such groups, or do not report them."
        )


def _totals(
    integrator: Integrator,
    chain: sparse.csr_array,
    n_units: int,
    block: Block,
    population: Population,
    by_population: sparse.csr_array,
    weights: PerPerson,
    units: np.ndarray,
    factors: PerPerson,
) -> Sums:
    """Add up the weighted gradients by unit, and their products times ``factors``, if any."""
    n, size = block.shape[0], chain.shape[1]
    present, units = np.unique(np.broadcast_to(units, n), return_inverse=True)
    totals = np.zeros((present.size, size))
    products = np.zeros((size, size) if np.any(factors) else 1)
    for rows in pieces(n, max(8 * PIECE // size, 256)):
        scores = integrator.person_scores(block[rows], population.take(rows), chain)
        entries = sparse.coo_array(by_population[rows])
        scores[entries.row, entries.col] += entries.data
        scores *= np.reshape(cut(weights, rows), (-1, 1))
        places = units[rows], np.arange(len(scores))
        totals += (
            sparse.csr_array((np.ones(len(scores)), places), (present.size, len(scores))) @ scores
        )
        if np.any(factors):
            scores *= np.sqrt(np.reshape(cut(factors, rows), (-1, 1)))
            products += scores.T @ scores
    placing = sparse.csr_array(sparse.eye_array(n_units, format="csc")[:, present])
    return Sums({"units": placing @ sparse.csr_array(totals), "products": products}, {})


def _gradient_variance(fit: Fit, full: State, design: _Design) -> np.ndarray:
    """Return the variance of the gradient's total over samples of this design."""
    (units, stratum, persons), strata, draws = design, design.stratum_of_unit, design.draws
    # A stratum with no persons adds nothing, whatever its size is taken to be.
    sizes, summed = np.bincount(strata, draws).clip(2), stratum if units is None else units
    factors, n_units = sizes / (sizes - 1), summed.max() + 1
    require_memory(24 * n_units * fit.x.size, f"The totals of {n_units:,} clusters", "Merge some.")
    work = partial(_totals, full.integrator, fit.problem.item_jacobian(fit.x), n_units)
    people = full.population, population_scores(fit.everybody, full), fit.everybody.weights
    by_row = factors[stratum] / np.where(persons, persons, 1) if units is None else 0.0
    found = run_pass(fit.everybody.store, work, *people, summed, by_row).totals
    totals = found["units"].toarray()
    if units is None:
        return found["products"] - totals.T @ (totals * (factors / sizes)[:, None])
    means = pd.DataFrame(totals, copy=False).groupby(strata).sum().to_numpy() / sizes[:, None]
    centred = (totals - means[strata]) * np.sqrt(factors[strata] * draws)[:, None]
    return centred.T @ centred
