"""Code that was copied from the manual of 0.2 still runs, and does what it did."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pmcore

MANUAL = Path(__file__).with_name("manual.md").read_text()
PAGES = dict(re.findall(r"(?ms)^## (?:docs/)?(\S+)$(.*?)(?=^## |\Z)", MANUAL))


def converged(fit):
    return fit["optimizer_result"]["converged"].item()


def near(fit, name, truth):
    """Whether a mode is within four standard errors of the simulated value."""
    estimate, error = fit["posterior"][name].values[0, 0], fit["standard_errors"][name].values
    return (np.abs(estimate - truth) <= 4 * error).all()


# What each page told its reader to expect, from its variables and what it printed.
PROMISES = {
    "README.md": lambda fit, out, **_: converged(fit) and "can be trusted" in out,
    "choosing.md": lambda fit, out, **_: (
        re.search("converged +True", out) and fit["coreset"]["item_weight"].size <= 200
    ),
    "composing.md": lambda fit, linked, small, **_: (
        near(linked, "mu", 1)
        and fit["posterior"]["beta"].mean().item() == pytest.approx(0.5, abs=0.05)
        and np.isfinite(list(small.point_logps().values())).all()
    ),
    "conversion.md": lambda model, **_: model["y"] in model.observed_RVs,
    "data.md": lambda responses, out, **_: (
        responses.shape == (10_000, 20) and "((0, 1), (0, 1, 2))" in out
    ),
    "diagnostics.md": lambda out, **_: "agrees" in out and Path("slopes.png").exists(),
    "families.md": lambda fit, own, **_: near(fit, "a", 1.5) and near(own, "a", 1.5),
    "fit.md": lambda fit, responses, **_: (
        pmcore.local_dependence(fit, responses)["q3"].idxmax() == (0, 1)
    ),
    "groups.md": lambda table, out, **_: (
        table.index[table["flag"]].tolist() == [(4, "FR")] and "4 [FR]" in out
    ),
    "hierarchical.md": lambda fit, **_: converged(fit) and near(fit, "tau", 0.3),
    "posterior.md": lambda out, **_: "can be trusted" in out,
    "results.md": lambda fit, **_: near(fit, "a", 1.3),
    "scales.md": lambda fit, out, **_: near(fit, "r", 0.7) and "reliability[maths]" in out,
    "scoring.md": lambda scores, **_: (np.diff(scores["conversion_theta"]) > 0).all(),
    "surveys.md": lambda fit, robust, **_: (
        robust["standard_errors"]["mu"][1] > 1.5 * fit["standard_errors"]["mu"][1]
    ),
    "workflow.md": lambda posterior, out, **_: (
        re.search(r"(?m)^2pl +0 ", out)
        and posterior["posterior_predictive"]["y"].shape[-2:] == (1_000, 10)
    ),
}


# This is advice to the reader. Any other warning, such as a deprecation, is an error.
@pytest.mark.filterwarnings("ignore:All persons and items were")
@pytest.mark.long
@pytest.mark.parametrize("page", PAGES)
def test_an_old_page_does_what_it_said(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", PAGES[page]):
        exec(compile(block, page, "exec"), names)
    plt.close("all")
    out = capsys.readouterr().out
    assert PROMISES[page](**names, out=out), out
