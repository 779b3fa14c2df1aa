"""The public entry to MAP fits, and the set-up that sampling shares with it."""

import time
from numbers import Real
from typing import Literal

import numpy as np
import pymc as pm

from pmcore._compat import Result
from pmcore._coresets.sampling import check_size
from pmcore._coresets.scores import Method, check_method
from pmcore._coresets.sizing import automatic_size
from pmcore._data.order import check_order
from pmcore._fitting import assemble
from pmcore._fitting.checks.identification import check_scale
from pmcore._fitting.checks.review import review, warn_of_stop
from pmcore._fitting.fit import Fit, Plan
from pmcore._fitting.objective import Objective
from pmcore._fitting.optimise import run
from pmcore._fitting.problem import Passes, Problem
from pmcore._fitting.progress import progress_line
from pmcore._fitting.start import Start, first_point
from pmcore._fitting.two_phase import FirstPhase
from pmcore._models.compiling.cache import compile_model
from pmcore._models.reading.joint import can_integrate, integrated
from pmcore._models.reading.read import read_model
from pmcore._models.reading.structure import Structure
from pmcore._passes.summary import summarise
from pmcore._passes.threads import serial_blas
from pmcore._results.format import pack, without_persons

Size = int | Literal["auto"] | None
TOLERANCE, MAX_PASSES = 0.01, 1000
# A coreset with so many rows for each effect knows that effect's information to about 7%.
_ROWS_AN_EFFECT = 200


def find_map(
    model: pm.Model | None = None,
    *,
    abilities: Literal["joint", "marginal"] | None = None,
    coreset_size: Size = "auto",
    item_coreset_size: int | None = None,
    method: Method = "leverage",
    calibrate: bool = True,
    tolerance: float = TOLERANCE,
    max_passes: int = MAX_PASSES,
    start: Start = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    per_person: bool = True,
) -> Result:
    """Find a model's posterior mode on a coreset of the persons.

    The coreset is fitted, checked against all persons in one pass, reweighted to reproduce their
    gradient, and fitted again, until the answer is the full data's. A coreset that makes too
    little progress is enlarged. Ctrl-C returns the answer so far.

    Parameters
    ----------
    model : pymc.Model, optional
        A model with an observed `IRT` or `MarginalIRT`, or several, or with a free variable that
        has the dimension ``person``; by default the one in context. It is left unchanged.
    abilities : {"joint", "marginal"}, optional
        Whether the abilities of an `IRT` are put at their modes, or integrated out. By default they
        are joint if they are one free variable with a fixed prior, which nothing else uses.
    coreset_size : int, "auto" or None, default "auto"
        The persons to start with. None, or at least as many as there are, is the full data.
        "auto" uses a coreset only where it saves time.
    item_coreset_size : int, optional
        Estimate a joint model's abilities from this many weighted items. The result's
        ``coreset`` group lists them.
    method : str, array or callable, default "leverage"
        How rows are drawn; see `build_coreset`.
    calibrate : bool, default True
        False gives the published algorithm, whose answer is many standard errors from the full
        data's.
    tolerance : float, default 0.01
        Stop within this many standard errors (root mean square) of the optimum.
    max_passes : int, default 1000
        Give up, with a warning, after this many reads of the full data.
    start : result or dict, optional
        An earlier result of this model to resume from, or values for some free variables.
    random_seed : int or numpy.random.Generator, optional
        Makes the coreset repeatable.
    progressbar : bool, default True
        Whether to show progress.
    per_person : bool, default True
        False leaves everything about single persons out of the result; `score` gives abilities
        later. Memory then does not grow with the persons, if the model is marginal, has one scale
        and holds no groups, weights or other data by person.

    Returns
    -------
    InferenceData or DataTree
        ArviZ's container. ``posterior`` holds the mode as one draw, with ``difficulty`` and
        ``theta``; ``standard_errors`` holds theirs, which in a joint fit are conditional on the
        abilities. ``coreset`` has ``index`` and ``weight``. ``optimizer_result`` has
        ``converged``, ``n_passes``, ``coreset_size``, the full-data ``log_likelihood``, the trace,
        and ``distance``: how many standard errors the answer is from the full-data optimum. With
        several scales or your own terms, ``integration_error`` is how many the integral may add.

    Notes
    -----
    As in ``pm.find_MAP``, the transforms' Jacobians are left out. A joint model's abilities are
    standardised after each ability step, since the plain joint mode has no useful scale. That
    cannot estimate a population or link to anchors, so there the abilities are integrated out.

    A variance component, such as the SD of school effects, has no useful joint mode. It is given
    the mode of its marginal posterior, by Laplace's method, and all standard errors allow for it.
    The attributes ``variance_components`` and ``integrated_out`` of ``optimizer_result`` name the
    variables. Many small groups are fitted on all persons, whatever ``coreset_size`` is.
    """
    began = time.perf_counter()
    if abilities not in (None, "joint", "marginal"):
        raise ValueError(f'abilities is {abilities!r}. Choose "joint" or "marginal".')
    with serial_blas():
        structure = read_model(
            model, integrate=None if abilities is None else abilities == "marginal"
        )
        # The published algorithm and a user's scores draw from all persons.
        lean = not per_person and calibrate and isinstance(method, str)
        phase = FirstPhase.of(structure) if lean else None
        fit = optimise(
            phase.structure() if phase else structure,
            phase=phase,
            joint=abilities == "joint",
            coreset_size=coreset_size,
            item_coreset_size=item_coreset_size,
            method=method,
            calibrate=calibrate,
            tolerance=tolerance,
            max_passes=max_passes,
            start=start,
            rng=np.random.default_rng(random_seed),
            progressbar=progressbar,
        )
        groups = assemble.map_groups(fit, review(fit))
    warn_of_stop(fit)
    record = assemble.record(fit, "map", time.perf_counter() - began)
    groups = (phase.for_everybody(groups) if phase else groups) | {"optimizer_result": record}
    return pack(groups if per_person else without_persons(groups, structure))


def optimise(
    structure: Structure,
    *,
    coreset_size: Size,
    method: Method,
    calibrate: bool,
    rng: np.random.Generator,
    progressbar: bool,
    item_coreset_size: int | None = None,
    tolerance: float = TOLERANCE,
    max_passes: int = MAX_PASSES,
    start: Start = None,
    sampling: bool = False,
    phase: FirstPhase | None = None,
    joint: bool = False,
) -> Fit:
    """Check the options, then fit. For ``sampling``, the mode is that of the sampler's density."""
    n, m = structure.store.shape
    automatic = isinstance(coreset_size, str) and coreset_size == "auto"
    if not automatic and coreset_size is not None:
        check_size(coreset_size)
    _check_item_size(structure, item_coreset_size)
    _check_options(tolerance, max_passes)
    check_method(method, n)
    if not isinstance(method, str):
        check_order(method, structure.labels["person"], "method")
    with progress_line(progressbar) as show:
        summary = summarise(structure.store, structure.itemset)
        if m and not np.any(structure.weights * (summary.person_given > 0)):
            raise ValueError(
                "Every response is missing or has weight zero. Check the missing codes and weights."
            )
        compiled = compile_model(structure, jacobian=sampling)
        problem = Problem(structure, compiled, summary, Passes(limit=max_passes))
        # Standardising needs items that follow, and without it free slopes grow without end.
        # Fixed slopes cannot, so there a prior that must stay joint is no reason to refuse.
        if not (structure.marginal or all(problem.follows)) and (
            problem.has_free_slopes or (can_integrate(structure) and item_coreset_size is None)
        ):
            if joint:
                raise ValueError(
                    'abilities="joint" standardises the abilities and rescales all items to match. '
                    "That is impossible here, because some items are fixed or tied together. Leave "
                    "abilities= out."
                )
            structure = integrated(structure)
            _check_item_size(structure, item_coreset_size)
            compiled = compile_model(structure, jacobian=sampling)
            problem = Problem(structure, compiled, summary, problem.passes)
        size = None if isinstance(coreset_size, str) else coreset_size
        if automatic:
            size = automatic_size(
                summary,
                compiled.size,
                marginal=structure.marginal,
                sampling=sampling,
                terms=bool(structure.terms),
            )
        if problem.components.effects:
            size, item_coreset_size = _size_with_effects(problem, size), None
        if size is not None and size >= np.count_nonzero(np.broadcast_to(problem.weights, n)):
            size = None
        item_size = item_coreset_size if item_coreset_size and item_coreset_size < m else None
        if sampling and problem.components.effects:
            # Samplers have no max_passes to raise, and every component costs passes.
            problem.passes.limit = max_passes * (1 + problem.is_component.sum())
        plan = Plan(size, item_size, method, calibrate, tolerance, sampling)
        check_scale(problem, x := first_point(problem, start))
        everybody = Objective.whole(problem)
        return run(Fit(phase.corrected(everybody) if phase else everybody, plan, rng, x, show))


def _size_with_effects(problem: Problem, size: int | None) -> int | None:
    """Return a size at which a coreset tells enough about each effect on the population."""
    # A joint fit's coreset is calibrated by an offset, which holds for one SD only.
    if size is None or not problem.structure.marginal:
        return None
    needed = _ROWS_AN_EFFECT * sum(
        problem.is_effect[at].sum() for at in problem.compiled.population
    )
    return max(size, int(needed)) if 5 * needed <= problem.structure.store.shape[0] else None


def _check_item_size(structure: Structure, item_size: int | None) -> None:
    if item_size is not None:
        check_size(item_size, "item_coreset_size")
        if structure.marginal:
            raise ValueError(
                "item_coreset_size speeds up a joint model's ability step, and this model's "
                'abilities are integrated out. Leave it out, or use abilities="joint" with no '
                "anchors, no covariates and a fixed ability prior."
            )


def _check_options(tolerance: object, max_passes: object) -> None:
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < np.inf):
        raise ValueError(f"tolerance is {tolerance!r}. Give a positive number of standard errors.")
    if not (isinstance(max_passes, Real) and float(max_passes) >= 2):
        raise ValueError(
            f"max_passes is {max_passes!r}. Allow at least 2, because the first pass only counts "
            "the answers."
        )
