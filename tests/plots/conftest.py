from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

import pmcore


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("A plot was shown."))
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def fits():
    """Fits of a 3PL, whose curves need all three parameters, with some answers missing."""
    data = pmcore.simulate(8_000, 7, kind="3pl", missing=0.1, random_seed=0)
    responses = data["responses"].assign_coords(item=[f"q{i}" for i in range(7)])
    model = pmcore.three_pl(responses, abilities="marginal")
    quiet = {"random_seed": 0, "progressbar": False}
    return SimpleNamespace(
        full=pmcore.find_map(model, coreset_size=None, **quiet),
        core=pmcore.find_map(model, coreset_size=2_000, **quiet),
        plain=pmcore.find_map(model, coreset_size=2_000, calibrate=False, **quiet),
        small=pmcore.find_map(model, coreset_size=1_000, calibrate=False, **quiet),
        posterior=pmcore.sample(
            model, coreset_size=None, laplace=True, draws=250, check_draws=0, **quiet
        ),
    )
