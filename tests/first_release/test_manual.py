"""Code that was copied from the first release's manual still runs, and does what it did."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

MANUAL = Path(__file__).with_name("manual.md").read_text()
PAGES = dict(re.findall(r"(?ms)^## (\S+)$(.*?)(?=^## |\Z)", MANUAL))


def converged(fit):
    return fit["optimizer_result"]["converged"].item()


def near(fit, name, truth):
    return fit["posterior"][name].mean().item() == pytest.approx(truth, abs=0.1)


# What each page told its reader to expect, from its variables and what it printed.
PROMISES = {
    "README.md": lambda fit, out, **_: converged(fit) and re.search("n_persons +200000", out),
    "choosing.md": lambda fit, out, **_: (
        re.search("converged +True", out) and fit["coreset"]["item_weight"].size <= 200
    ),
    "composing.md": lambda fit, linked, **_: near(fit, "beta", 0.5) and near(linked, "mu", 1),
    "conversion.md": lambda model, **_: model["y"] in model.observed_RVs,
    "data.md": lambda responses, out, **_: responses.shape == (10_000, 20) and "ann" in out,
    "diagnostics.md": lambda out, **_: "agrees" in out and Path("slopes.png").exists(),
    "paper.md": lambda out, **_: re.search(r"(?m)^0\.\d+$", out) and "mu" in out,
    "posterior.md": lambda out, **_: "can be trusted" in out and ", 1000, 10)" in out,
    "results.md": lambda fit, scores, **_: near(fit, "a", 1.3) and scores["theta"].size == 3,
    "scale.md": lambda fit, resumed, **_: converged(fit) and converged(resumed),
}


# Both are advice to the reader. Any other warning, such as a deprecation, is an error.
@pytest.mark.filterwarnings("ignore:All persons and items were", "ignore:This log-likelihood is of")
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.long] * (page != "README.md")) for page in PAGES]
)
def test_an_old_page_does_what_it_said(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", PAGES[page]):
        exec(compile(block, page, "exec"), names)
    plt.close("all")
    out = capsys.readouterr().out
    assert PROMISES[page](**names, out=out), out
