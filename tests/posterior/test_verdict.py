"""Each fault of a posterior ends the trust in it alone, and its checks allow for weights."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from plain import AWKWARD, fit, gentle

import pmcore
from pmcore._posterior import sample as sampling
from pmcore._posterior.checks.alarms import Health
from pmcore._posterior.checks.check import Visit, check_group

QUIET = {"progressbar": False, "random_seed": 0}
Y = gentle(0, 2000, 8)[0]


def fit_object(monkeypatch, model, **options):
    """Return the `Fit` behind a call of `sample`."""
    fits, real = [], sampling._checked
    monkeypatch.setattr(sampling, "_checked", lambda f, *a: fits.append(f) or real(f, *a))
    pmcore.sample(model, laplace=True, draws=10, check_draws=0, **QUIET, **options)
    return fits[0]


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        ("none", ""),
        ("divergences", "1 transitions diverged"),
        ("rhat", "R-hat reaches"),
        ("mode", "did not converge"),
        ("ess", "effective sample size"),
        ("tail", "long tail"),
    ],
)
def test_each_fault_alone_ends_the_trust(fault, finding, monkeypatch):
    found, every = fit_object(monkeypatch, pmcore.irt_model(Y)), np.ones(16)
    found.stop = "stalled" if fault == "mode" else "converged"
    health = Health(
        every * (1.2 if fault == "rhat" else 1.0),
        every * (50 if fault == "ess" else 1000),
        np.full(16, fault == "rhat"),
        np.full(16, fault == "tail"),
    )
    statistics = {"sample_stats": xr.Dataset({"diverging": ("draw", [fault == "divergences"])})}
    group = check_group(found, Visit(0 * every, every, 0.0, False, 0, 0), health, statistics)
    assert bool(group["trusted"]) == (fault == "none") and finding in group.attrs["findings"]


def test_item_correlations_are_weighted():
    y, counts = Y[:400], np.where(Y[:400, 0] == Y[:400, 1], 4, 1)
    model = pmcore.irt_model(y, weights=counts)
    result = fit(model, expect=[AWKWARD])
    with pytest.warns(UserWarning, match="The rows have weights"):
        check = pmcore.predictive_check(model, result, draws=2, random_seed=0)
    rows = np.repeat(y, counts, axis=0)
    expected = [np.corrcoef(column, rows.sum(axis=1) - column)[0, 1] for column in rows.T]
    assert_allclose(check["observed_data"]["item_correlation"], expected)
