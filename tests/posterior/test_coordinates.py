"""The samplers' map and density, against differences and PyMC's own logp."""

import pickle

import cloudpickle
import numpy as np
import plain
import pymc as pm
import pytest
from hierarchies import item_hierarchy
from scipy import stats

import pmcore
from pmcore._families import asymptotes
from pmcore._families.items import Items
from pmcore._fitting import information
from pmcore._fitting.find_map import optimise
from pmcore._models.reading.read import read_model
from pmcore._posterior.sample import _coordinates
from pmcore._posterior.samplers.density import Density, Target
from pmcore._posterior.samplers.importance import Weights
from pmcore._posterior.samplers.proposal import Refined

Y = plain.gentle(0, 1500, 5, guessing=True)[0]
ORDERED = Y + plain.gentle(0, 1500, 5)[0] * (np.arange(5) > 2)


def own_priors():
    with pm.Model() as model:
        a = pm.TruncatedNormal("a", 1, 1, upper=3, shape=5)
        c, mu = pm.Beta("c", 2, 8, shape=5), pm.Normal("effect") * Y[:, 0]
        pmcore.MarginalIRT("y", a=a, b=pm.Normal("b", shape=5), c=c, mu=mu, observed=Y)
    return model


def with_a_guessed_item():
    y = plain.responses(np.random.default_rng(0), 1500, [*[1.5] * 4, 2], [-1, 0, 0, 1, 5], 0.3)
    return pmcore.three_pl(y)


MODELS = {
    "bounded": with_a_guessed_item,
    "mixed": lambda: pmcore.irt_model(
        ORDERED, ["3pl", "4pl", "2pl", "graded", "graded"], link="probit"
    ),
    "sparse": own_priors,
    "hierarchical": item_hierarchy,
}


def fitted(model):
    options = {"coreset_size": None, "method": "leverage", "calibrate": True, "sampling": True}
    structure, rng = read_model(model, integrate=True), np.random.default_rng(0)
    return optimise(structure, rng=rng, progressbar=False, **options)


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "sparse":
            patch.setattr(information, "_ALWAYS_DENSE", 0)
            patch.setattr(information, "_MOST_WORK", 0)
        # With so few persons, hardly an item would be measured by its heights.
        patch.setattr(asymptotes, "_UNSURE", 0.4 if request.param == "bounded" else np.inf)
        fit = fitted(MODELS[request.param]())
        coordinates = _coordinates(fit, False)
    if request.param != "hierarchical":
        assert isinstance(coordinates.reshapings[-1], asymptotes.CurveCoordinates)
    if request.param == "mixed":
        quantiles = np.tile(np.sinh(np.linspace(-2, 2, 17)), (fit.x.size, 1))
        coordinates = Refined(coordinates, quantiles)
    return fit, coordinates


def test_the_log_jacobian_is_the_maps(case):
    coordinates, size, gaps = case[1], case[0].x.size, []
    for normal in np.random.default_rng(0).normal(size=(3, size)) * [[0.1], [1], [2.5]]:
        (low, log_jacobian, _), (high, _, _) = (
            coordinates.place(normal + step * np.eye(size)) for step in (-1e-6, 1e-6)
        )
        gaps.append(np.linalg.slogdet(high - low)[1] - log_jacobian.mean())
    assert np.ptp(gaps) < 1e-4


def test_nuts_sees_the_fits_density_through_the_map(case):
    (fit, coordinates), size = case, case[0].x.size
    target = Target(Density(fit.objective), coordinates)
    normal, direction = np.random.default_rng(1).normal(size=(2, size))
    u, log_jacobian, _ = coordinates.place(normal + np.outer([-1e-5, 0, 1e-5], direction))
    states = (fit.objective.evaluate(fit.problem.compiled.constrain(point)) for point in u)
    low, middle, high = np.array([state.value for state in states]) + log_jacobian
    # Chains in other processes get it by pickle.
    (value,), (gradient,) = pickle.loads(cloudpickle.dumps(target))(normal[None], True)
    assert value == pytest.approx(middle, abs=0.02)
    assert gradient @ direction == pytest.approx((high - low) / 2e-5, rel=1e-3, abs=0.02)
    low, high = target(normal + np.outer([-1e-5, 1e-5], direction), False)[0]
    assert gradient @ direction == pytest.approx((high - low) / 2e-5, rel=1e-4, abs=1e-4)
    for wild in (np.nan, 1e6):
        assert not target(np.full((1, size), wild), True)[0][0] > middle - 100


def test_many_draws_are_reported_as_each_is(case):
    fit = case[0]
    itemset = fit.problem.structure.itemset
    factors = np.random.default_rng(0).uniform(0.9, 1, (2, 3, itemset.n_values))
    values = fit.problem.item_values(fit.x) * factors
    together, alone = Items(itemset, values).reported(), Items(itemset, values[1, 2]).reported()
    assert list(together) == list(alone)
    for name, expected in alone.items():
        np.testing.assert_array_equal(together[name][1, 2], expected)


def test_an_item_that_is_mostly_guessed_keeps_its_proportion_correct():
    fit = fitted(with_a_guessed_item())
    coordinates = _coordinates(fit, False)
    u = coordinates.place(np.random.default_rng(0).normal(size=(100, 15)))[0]
    a, b, c = np.array([fit.problem.compiled.constrain(point)[4::5] for point in u]).T
    theta = stats.norm.ppf(np.arange(0.5, 200) / 200)
    correct = np.exp(plain.log_probabilities(theta, a, b, c)[1]).mean(axis=0)
    assert correct.std() == pytest.approx(np.sqrt(0.33 * 0.67 / 1500), rel=0.25)


def test_the_density_is_pymcs():
    model = own_priors()
    fit, logp = fitted(model), model.compile_logp(mode="FAST_COMPILE")
    compiled, u = fit.problem.compiled, np.random.default_rng(0).normal(size=fit.x.size)
    point = {
        model.rvs_to_values[rv].name: u[compiled.slices[rv.name]].reshape(compiled.shapes[rv.name])
        for rv in model.free_RVs
    }
    assert Density(fit.objective).value(u) == pytest.approx(logp(point), abs=0.02)


def test_a_3pl_is_nearly_normal_in_them_and_not_in_pymcs():
    fit = fitted(pmcore.irt_model(plain.gentle(0, 5000, 10, guessing=True)[0], "3pl"))
    better = _coordinates(fit, False)
    usual = type(better)(better.mode, better.slopes, 0 * better.mode, fit.covariance)
    normal, shares = np.random.default_rng(0).normal(size=(200, 30)), []
    for coordinates in (usual, better):
        values = Target(Density(fit.objective), coordinates)(normal, False)[0]
        shares.append(Weights.of(values - stats.norm.logpdf(normal).sum(axis=1)).efficiency)
    assert shares[1] > 3 * shares[0]
