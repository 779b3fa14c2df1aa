"""From a result back to PyMC: the coreset's model."""

import pymc as pm

from pmcore._compat import Result
from pmcore._guards import warn
from pmcore._models.reading.subset import subset_model
from pmcore._persons.scales import Accuracy
from pmcore._results.fitted import matched


def coreset_model(model: pm.Model, fit: Result) -> pm.Model:
    """Return the small, weighted model of a fit's coreset, for any of PyMC's tools.

    Per-person data that feeds ``mu`` and ``sigma`` follows the coreset's rows. Other likelihood
    terms keep all their data; if they use the person dimension, the coreset's is ``coreset_row``.
    But such a term becomes a weighted potential on the coreset's rows if it has missing values,
    shares a parameter with the answers, or the persons have weights.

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
    stored, structure = matched(fit, model)
    calibration, coreset = stored.record.attrs["calibration"], stored.groups["coreset"]
    if calibration == "offset" or (calibration == "none" and structure.marginal):
        warn(
            "This coreset's weights are not calibrated, so its model is centred many standard "
            "errors from the full data's. Fit a marginal model with calibrate=True."
        )
    index = None if calibration == "full" else coreset["index"].to_numpy()
    # With several scales, calibrated weights make up for the rough integral's bias.
    accuracy: Accuracy = "rough" if calibration == "weights" else "exact"
    return subset_model(structure, index, coreset["weight"].to_numpy(), accuracy=accuracy)
