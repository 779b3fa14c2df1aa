"""Whatever road data or a prior takes into a model, the fit is that of the model built directly."""

import copy
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.fgraph import clone_model

import pmcore
from pmcore._models.compiling.cache import compile_model
from pmcore._models.reading.read import read_model

Y, A, B, _ = plain.gentle(0, 400, 6, missing=0.1)
FRAME = pd.DataFrame(Y).add_prefix("q").rename(index="p{}".format)
LIKERT = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (60, 3)), columns=list("uvw"))


def held(model):
    store = read_model(model).store
    block = store.read(0, store.shape[0])
    return np.where(block == 255, np.nan, block)


def own(observed, **options):
    a, b = pm.LogNormal("a", 0, 0.5, shape=6), pm.Normal("b", 0, 2, shape=6)
    return pmcore.MarginalIRT("y", a=a, b=b, observed=observed, **options)


@pytest.fixture(scope="module")
def reference():
    with pm.Model() as model:
        own(Y)
    return plain.fit(model)


def assert_same_fit(model, reference):
    tables = (pmcore.item_table(fit)[["a", "b", "a_se"]] for fit in (plain.fit(model), reference))
    assert_allclose(*tables, atol=2e-3)


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, pmcore.as_responses, np.ndarray.tolist])
def test_new_answers_keep_their_missing_cells(form):
    model = pmcore.two_pl(Y[::-1], abilities="marginal")
    assert_array_equal(held(pm.observe(model, {"y": form(Y)})), Y)
    copy = model.copy()
    for each in (model, copy):
        pm.set_data({"responses": form(Y)}, model=each)
        assert_array_equal(held(each), Y)


def test_new_answers_bring_their_persons_and_match_items_by_name():
    model = pmcore.two_pl(FRAME, abilities="marginal")
    shuffled = FRAME.iloc[::-1, ::-1]
    observed = pm.observe(model, {"y": shuffled})
    assert_array_equal(held(observed), Y[::-1])
    assert list(read_model(observed).labels["person"]) == list(shuffled.index)
    pm.set_data({"responses": shuffled.iloc[:50, :4]}, model=model)
    assert_array_equal(held(model), shuffled.iloc[:50, :4].reindex(columns=FRAME.columns))
    assert model.coords["person"] == tuple(shuffled.index[:50])
    with pytest.raises(ValueError, match="no item 'new'"):
        pm.set_data({"responses": FRAME.assign(new=1)}, model=model)


@pytest.mark.parametrize("dtype", ["uint8", "int64", "float64"])
def test_new_answers_are_coded_as_the_first_were(dtype):
    model = pmcore.irt_model(LIKERT, "graded")
    new = LIKERT.clip(2, 4).to_numpy(dtype)
    assert_array_equal(held(pm.observe(model, {"y": new})), new - 1)
    for each in (model.copy(), model):
        pm.set_data({"responses": new}, model=each)
        assert_array_equal(held(each), new - 1)
        with pytest.raises(ValueError, match="0"):
            pm.set_data({"responses": new - 2}, model=each)
    data = pickle.loads(pickle.dumps(model["responses"]))
    data.set_value(new + 1)
    assert_array_equal(data.get_value(), new)


PEOPLE = pd.DataFrame(
    {
        "track": pd.Categorical(np.arange(400) % 2 + 1),
        "ses": np.resize(["high", "low", "low", "mid", "mid"], 400),
        "age": np.linspace(-1, 1, 400),
    },
    FRAME.index,
)
GROUPS = np.arange(400) % 3 + 1


def data_of(model):
    return [model[name].get_value() for name in ("responses", "groups", "covariates")]


@pytest.mark.parametrize("route", ["itself", "copy", "deepcopy", "pickle", "do"])
def test_new_data_is_coded_as_the_builders_was(route):
    model = pmcore.irt_model(FRAME, groups=GROUPS, covariates=PEOPLE)
    expected = data_of(model)
    new = {"responses": FRAME.iloc[:, ::-1], "groups": GROUPS, "covariates": PEOPLE.iloc[:, ::-1]}
    if route == "do":
        model = pm.do(model, new)
    else:
        copies = {"copy": copy.copy, "deepcopy": copy.deepcopy, "itself": lambda same: same}
        model = copies.get(route, lambda old: pickle.loads(cloudpickle.dumps(old)))(model)
        # One person has one group and one level of each covariate.
        pm.set_data({name: values[3:4] for name, values in new.items()}, model=model)
        expected = [values[3:4] for values in expected]
    for found, values in zip(data_of(model), expected, strict=True):
        assert_array_equal(found, values)


def test_a_plain_copy_says_what_it_cannot_see():
    model = pmcore.irt_model(FRAME, groups=GROUPS, covariates=PEOPLE[["track"]])
    for plain_copy in (clone_model(model), pm.do(model, {"beta": [0.5]})):
        with pytest.warns(UserWarning, match="without column labels"):
            pm.set_data({"responses": FRAME.iloc[:, ::-1]}, model=plain_copy)
        pm.set_data({"groups": GROUPS[::-1]}, model=plain_copy)
        assert_array_equal(plain_copy["groups"].get_value(), GROUPS[::-1] - 1)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (PEOPLE.assign(ses="top"), "level 'top', which the model has no effect for"),
        (PEOPLE.assign(age="old"), "'age' was a number"),
        (PEOPLE.drop(columns="age"), "with the model's columns"),
        (np.full((400, 4), 2.0), "'track_2' must be 0 or 1"),
    ],
)
def test_covariates_that_the_model_cannot_code_are_refused(new, message):
    with pytest.raises(ValueError, match=message):
        pm.set_data({"covariates": new}, model=pmcore.irt_model(FRAME, covariates=PEOPLE))


@pytest.mark.parametrize("argument", ["groups", "covariates"])
@pytest.mark.parametrize("kind", [np.array, pd.Categorical])
def test_two_spellings_of_a_label_are_named(argument, kind):
    labels = kind(["France", "france ", "Poland", "Poland"] * 100)
    with pytest.warns(UserWarning, match="'France', 'france '"):
        pmcore.irt_model(FRAME, **{argument: labels})


def test_data_by_person_must_follow_the_responses():
    x = pd.DataFrame({"x": np.linspace(-1, 1, 400)}, FRAME.index)
    model = pmcore.two_pl(FRAME, abilities="marginal", covariates=x, weights=np.full(400, 2.0))
    for name, shuffled in (("responses", FRAME[::-1]), ("covariates", x[::-1])):
        with pytest.raises(ValueError, match="same order"):
            pm.set_data({name: shuffled}, model=model)
    pm.set_data({"responses": FRAME[:300]}, model=model)
    with pytest.raises(ValueError, match=r"400 entries.*300 persons"):
        plain.fit(model)
    pm.set_data({"covariates": x[:300], "person_weights": np.ones(300)}, model=model)
    assert_same_fit(model, plain.fit(pmcore.irt_model(FRAME[:300], covariates=x[:300])))


@pytest.mark.parametrize("dtype", ["uint8", "int64", "float64"])
def test_an_own_container_takes_nan_and_other_sizes(dtype, reference):
    with pm.Model() as model:
        own(pm.Data("answers", np.ones((9, 6), dtype)))
        pm.set_data({"answers": Y})
    assert_same_fit(model, reference)
    with pytest.raises(ValueError, match="257"):
        pm.set_data({"answers": np.full((9, 6), 257)}, model=model)


def test_an_own_containers_dims_label_the_persons():
    with pm.Model(coords={"pupil": list("ab"), "task": list("uvwxyz")}) as model:
        own(pm.Data("answers", np.ones((2, 6)), dims=("pupil", "task")))
        for names in ("cd", "efg"):
            pm.set_data({"answers": Y[: len(names)]}, coords={"pupil": list(names)})
            assert list(read_model(model).labels["person"]) == list(names)


def test_observe_and_do_on_a_model_without_data_or_dims(reference):
    with pm.Model() as model:
        own(None, shape=Y.shape)
    observed = pm.observe(model, {"y": Y})
    assert_same_fit(observed, reference)
    fixed = pm.do(observed, {"a": A, "b": B})
    assert fixed.compile_logp()({}) == pytest.approx(plain.marginal_rows(Y, A, B).sum())
    assert_allclose(pmcore.item_table(plain.fit(pm.do(observed, {"a": A})))["a"], A)


def test_declared_codes_apply_to_later_answers_and_not_to_tensors():
    items = {"a": 1.0, "b": np.tile([-1.0, 0, 1, 2], (3, 1)), "family": "graded"}
    with pm.Model() as model:
        pmcore.MarginalIRT("y", **items, categories=range(1, 6), shape=LIKERT.shape)
        with pytest.raises(ValueError, match="from 0"):
            data = pm.Data("data", LIKERT.clip(1, 4))
            pmcore.MarginalIRT("z", **items, categories=range(1, 6), observed=data)
    assert_array_equal(held(pm.observe(model, {"y": LIKERT})), LIKERT - 1)


def test_draws_follow_the_person_dimension():
    with pm.Model(coords={"person": range(400)}) as model:
        y = own(Y, mu=pm.Data("x", np.zeros(400), dims="person"))
        pm.set_data({"x": np.zeros(7)}, coords={"person": range(7)})
    assert y.shape.eval().tolist() == [7, 6]
    with pytest.raises(ValueError, match="7 entries"):
        plain.fit(model)


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_priors_from_pymc_dims(reference):
    import pymc.dims as pmd

    with pm.Model(coords={"item": range(6)}) as model:
        a, b = pmd.LogNormal("a", 0, 0.5, dims="item"), pmd.Normal("b", 0, 2, dims="item")
        pmd.Deterministic("location", b / a)
        pmcore.MarginalIRT("y", a=a, b=b.values, observed=Y)
    assert_same_fit(model, reference)


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
def test_single_precision(abilities, reference):
    y, expect = plain.gentle(1, 400, 40)[0], [plain.AWKWARD, plain.SHORT]
    double = plain.fit(pmcore.two_pl(y, abilities=abilities), expect=expect)
    with pytensor.config.change_flags(floatX="float32"):
        single = plain.fit(pmcore.two_pl(y, abilities=abilities), expect=expect)
        with pm.Model() as model:
            own(Y)
        assert_same_fit(model, reference)
    assert plain.rms_shift(double, single) < 0.01


def test_single_precision_with_composite_priors():
    def fitted(precision):
        with pytensor.config.change_flags(floatX=precision), pm.Model() as model:
            b = pm.Truncated("b", pm.Logistic.dist(0, 2), -5, 5, shape=6)
            mu = pm.ZeroSumNormal("effect", shape=4)[np.arange(400) % 4]
            pmcore.MarginalIRT("y", a=pm.Gamma("a", 2, 1, shape=6), b=b, mu=mu, observed=Y)
        return plain.fit(model)

    assert plain.rms_shift(fitted("float64"), fitted("float32")) < 0.01


@pytest.mark.parametrize("name", ["mu", "sigma"])
def test_a_population_parameter_of_length_one_is_everybodys(name):
    y, modes = plain.gentle(0, 500, 8)[0], []
    for shape in ((), 1):
        with pm.Model():
            given = {name: pm.LogNormal("v", shape=shape)}
            pmcore.MarginalIRT("y", a=np.ones(8), b=np.zeros(8), observed=y, **given)
            modes.append(pmcore.find_map(progressbar=False)["posterior"]["v"].item())
    assert modes[1] == pytest.approx(modes[0])


def test_a_shape_that_the_responses_lack_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="shape is"):
        own(Y, shape=(5, 6))


def test_a_bound_that_is_an_observed_variable_is_its_data():
    def fitted(lower):
        with pm.Model() as model:
            a = pm.Uniform("a", lower(), 5, shape=6)
            pmcore.MarginalIRT("y", a=a, b=pm.Normal("b", shape=6), observed=Y)
        return plain.fit(model)

    observed = fitted(lambda: pm.Normal("lower", 4, 0.1, observed=0.1))
    assert plain.rms_shift(fitted(lambda: 0.1), observed) < 0.01


class Softplus(pm.distributions.transforms.LogTransform):
    def forward(self, value, *inputs):
        return pm.math.log(pm.math.exp(value) - 1)

    def backward(self, value, *inputs):
        return pm.math.log1pexp(value)


def test_unconstrained_values_are_pymcs_for_every_kind_of_bound():
    with pm.Model() as model:
        own(Y, c=pm.Beta("c", 2, 8, shape=6))
        pm.TruncatedNormal("below", upper=[0.5, 2.0])
        pm.Uniform("within", -1, 3, shape=(2, 2))
        pm.HalfNormal("soft", default_transform=Softplus())
    compiled = compile_model(read_model(model), jacobian=False)
    u = np.random.default_rng(0).normal(size=compiled.size)
    x = compiled.constrain(u)
    for rv in model.free_RVs:
        value = u[compiled.slices[rv.name]].reshape(compiled.shapes[rv.name])
        if transform := model.rvs_to_transforms[rv]:
            value = transform.backward(value, *rv.owner.inputs).eval(mode="FAST_COMPILE")
        assert_allclose(compiled.values(x)[rv.name], value)
    back, slopes = compiled.unconstrain(x)
    assert_allclose(back, u)
    assert_allclose(1e-6 / slopes, compiled.constrain(u + 1e-6) - x, rtol=1e-4)
