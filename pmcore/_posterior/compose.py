"""From a result back to PyMC: the coreset's model."""

import pymc as pm

from pmcore._compat import Result
from pmcore._guards import warn
from pmcore._models.defaults import LEARNED
from pmcore._models.structure import Structure, read_model
from pmcore._models.subset import subset_model
from pmcore._passes.summary import fingerprints
from pmcore._results.format import Stored


def coreset_model(model: pm.Model, fit: Result) -> pm.Model:
    """Return the small, weighted model of a fit's coreset, for any of PyMC's tools.

    Per-person data that feeds ``mu`` and ``sigma`` follows the coreset's rows. Other likelihood
    terms keep all their data; if they use the person dimension, the coreset's is ``coreset_row``.

    Parameters
    ----------
    model : pymc.Model
        The model of the full data. It is left unchanged, and shares its priors with the copy.
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned for it.

    Returns
    -------
    pymc.Model

    Notes
    -----
    Sample only marginal coreset models. In a joint one, a heavy weight makes its person's ability
    look far better known than it is, so it serves point estimates alone.
    """
    stored, structure = _matched(fit, model)
    calibration, coreset = stored.record.attrs["calibration"], stored.groups["coreset"]
    if calibration == "offset" or (calibration == "none" and structure.marginal):
        warn(
            "This coreset's weights are not calibrated, so its model is centred many standard "
            "errors from the full data's. Fit a marginal model with calibrate=True."
        )
    index = None if calibration == "full" else coreset["index"].to_numpy()
    return subset_model(structure, index, coreset["weight"].to_numpy())


def _matched(fit: Result, model: pm.Model | None) -> tuple[Stored, Structure]:
    stored = Stored.of(fit)
    structure = read_model(model, integrate=stored.marginal)
    stored.require_same_data(fingerprints(structure.store), "fit and model")
    names = (rv.name for rv in structure.parameters if rv.name not in LEARNED)
    absent = [name for name in names if name not in stored.groups["posterior"]]
    if (
        absent
        or structure.marginal != stored.marginal
        or not stored.items.has_shape_of(structure.itemset)
    ):
        raise ValueError(
            f"fit is of another model: it lacks {absent}, or differs in its items' families or in "
            "how abilities are treated. Give the model that was fitted."
        )
    return stored, structure
