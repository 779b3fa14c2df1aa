"""Whoever follows the advice of a message about an item table gets the right curves."""

import io
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from ordered import chances
from plain import AWKWARD, fit

import pmcore

pytestmark = pytest.mark.filterwarnings("error")
ITEMS, THETA = ["q1", "q2", "q3"], np.array([-1.0, 0.4])
A, B = np.array([1.5, 0.8, 2.0]), np.array([-0.5, 0.3, 1.0])
STEPS = np.array([-1.0, 0.25, 0.75])
EACH = B[:, None] + STEPS


def bank(**columns):
    """Return a table, in which a matrix becomes columns that are numbered from 1."""
    flat = {}
    for name, values in columns.items():
        is_matrix = isinstance(values, np.ndarray) and values.ndim == 2
        flat |= (
            {f"{name}{k}": v for k, v in enumerate(values.T, 1)} if is_matrix else {name: values}
        )
    return pd.DataFrame(flat, ITEMS)


def truth(family="2pl", a=A, difficulty=B, **ends):
    rows = zip(a * np.ones(3), difficulty, strict=True)
    return np.stack([chances(family, "logit", THETA, s, s * d, **ends) for s, d in rows], axis=1)


GRADED, CREDIT = truth("graded", A, EACH), truth("partial_credit", A, EACH)
LOGITS = A[:, None] * EACH
MIRT_GRADED = bank(a1=A, d=-LOGITS)
MIRT_CREDIT = bank(a1=A, d0=0, d=-LOGITS.cumsum(axis=1), ak0=0, ak=np.tile([1, 2, 3], (3, 1)))


def as_told(table, message, **options):
    """Run the last call of read_items that a message spells out."""
    layout = re.findall(r'read_items\(table, "([\w-]+)"\)|layout "([\w-]+)"', message)[-1]
    return pmcore.read_items(table, "".join(layout), **options)


def told_with(**options):
    return lambda table, message: as_told(table, message, **options)


def reading(layout, **options):
    return lambda table, _="": pmcore.read_items(table, layout, **options)


def dropping(*columns):
    return lambda table, _: table.drop(columns=list(columns))


def setting(**columns):
    return lambda table, _: table.assign(**columns)


def plainly(table):
    return table


# A table, its first use, part of the message, what the message says to do, and the true curves.
CASES = [
    (bank(a=A, b=B), plainly, "write b for the difficulty", as_told, truth()),
    (bank(slope=A, b=A * B), plainly, '"pmcore"', reading("pmcore"), truth()),
    (bank(a=A, a_se=0.1, b=B, b_se=0.1), plainly, "Say which", as_told, truth()),
    (bank(a=A, b_=EACH, family="graded"), plainly, "Say which", as_told, GRADED),
    (bank(a=A, b=B, g=0.2, u=1), plainly, "IRTpars", as_told, truth(c=0.2)),
    (bank(a=A, b=EACH, family="graded"), plainly, "IRTpars", as_told, GRADED),
    (bank(a=A, b=B, c=0.1, d=0.9), plainly, "not -d", as_told, truth(c=0.1, u=0.9)),
    (bank(a=A / 1.7, difficulty=B, D=1.7), plainly, "column 'D'", as_told, truth()),
    (bank(a=A, difficulty=B, d=0.9), plainly, "not mirt's", as_told, truth(u=0.9)),
    (
        bank(a=A, b=B, c=-A * B),
        reading("difficulty"),
        "holds intercepts",
        lambda table, _: pmcore.read_items(table.drop(columns="c"), "difficulty"),
        truth(),
    ),
    (bank(a=A, location=B), plainly, "column 'location'", as_told, truth()),
    (bank(alpha=A, beta=B), plainly, "TAM's", as_told, truth()),
    (bank(a1=A, d=-A * B, n=500), plainly, "no bearing", dropping("n"), truth()),
    (
        bank(a=A, b=B, d=np.tile(-STEPS, (3, 1)), family="partial_credit"),
        plainly,
        "not mirt's",
        as_told,
        CREDIT,
    ),
    (
        bank(a1=1, b=np.tile(STEPS, (3, 1)), c=-B),
        plainly,
        "mirt's",
        as_told,
        truth("partial_credit", 1, EACH),
    ),
    (
        bank(disc=A, diff=B, lambdas=0.9),
        plainly,
        "py-irt",
        told_with(family="4pl"),
        truth(u=0.9),
    ),
    (
        bank(disc=A, diff=B, lambdas=0.2),
        reading("py-irt"),
        'family="3pl"',
        reading("py-irt", family="3pl"),
        truth(c=0.2),
    ),
    (
        bank(a=A / 1.7, difficulty=B, scale=1.7),
        plainly,
        "Rename it to D",
        lambda table, message: as_told(table.rename(columns={"scale": "D"}), message),
        truth(),
    ),
    (bank(a=A, difficulty_=EACH), plainly, "Add a column family", setting(family="graded"), GRADED),
    (
        bank(a=A, b=EACH),
        reading("mirt_irt"),
        "family=",
        reading("mirt_irt", family="graded"),
        GRADED,
    ),
    (
        bank(a=A, difficulty_=EACH[:, ::-1], family="graded"),
        plainly,
        "steps of partial credit",
        setting(family="partial_credit"),
        truth("partial_credit", A, EACH[:, ::-1]),
    ),
    (
        bank(a=A, b_=-LOGITS, family="graded"),
        plainly,
        "name them d1",
        lambda table, _: table.rename(columns=lambda name: name.replace("b_", "d")),
        GRADED,
    ),
    (
        bank(a1=A, b=np.tile(-STEPS, (3, 1)), c=-B),
        reading("mirt"),
        'family="graded" for the second',
        reading("mirt", family="graded"),
        GRADED,
    ),
    (MIRT_GRADED, reading("difficulty"), "no column b", as_told, GRADED),
    (bank(a=A, b=B, g=0), reading("mirt"), "no a or b", as_told, truth()),
    (MIRT_CREDIT, reading("mirt", family="graded"), "ak0", reading("mirt"), CREDIT),
    (MIRT_GRADED, reading("mirt", family="nominal"), "Leave family= out", reading("mirt"), GRADED),
    (MIRT_GRADED.assign(family="partial_credit"), plainly, "table's", dropping("family"), GRADED),
    (MIRT_GRADED.assign(family="algebra"), plainly, "else, drop it", dropping("family"), GRADED),
    (MIRT_GRADED.assign(categories="sums"), plainly, "drop it", dropping("categories"), GRADED),
    (
        MIRT_GRADED.assign(categories="[1, 2, 3]"),
        plainly,
        "one code more",
        setting(categories="[1, 2, 3, 4]"),
        GRADED,
    ),
    (bank(a=A, b=B, difficulty=B), plainly, "is out of date", dropping("b"), truth()),
    (bank(a=A, slope=A, diff=B), plainly, "Drop 'a'", dropping("a"), truth()),
    (bank(a=A, diff=B, c=0.2, family="2pl"), plainly, '"3pl"', setting(family="3pl"), truth(c=0.2)),
    (bank(a=[1.5, "0.8*", 2], diff=B), plainly, "Give a number", setting(a=A), truth()),
    (
        bank(a=[1.5, np.nan, 2], b=B),
        reading("difficulty"),
        "with 1 for",
        lambda table, _: pmcore.read_items(table.fillna(1), "difficulty"),
        truth(a=[1.5, 1, 2]),
    ),
    (
        bank(a=A, b=B, d=np.tile([0, *-STEPS], (3, 1)), family="GPCM"),
        reading("difficulty"),
        "number the others from 1",
        lambda t, _: pmcore.read_items(t.assign(d1=t.d2, d2=t.d3, d3=t.pop("d4")), "difficulty"),
        CREDIT,
    ),
    (
        bank(a=A, b=EACH),
        reading("difficulty", family="rating_scale"),
        "other steps",
        reading("difficulty", family="partial_credit"),
        CREDIT,
    ),
    (bank(xsi=B), reading("tam"), "no slopes", reading("tam", family="1pl"), truth(a=1)),
]


@pytest.mark.parametrize(("table", "use", "part", "remedy", "expected"), CASES)
def test_following_the_advice(table, use, part, remedy, expected):
    with pytest.raises((ValueError, UserWarning), match=part) as raised:
        pmcore.predict(use(table), THETA)
    mended = remedy(table.copy(), str(raised.value))
    assert_allclose(pmcore.predict(mended, THETA)["probability"], expected, atol=1e-12)


def test_the_population_that_mirt_saved_is_named():
    table = bank(a1=1, d=-B).add_prefix("items.").assign(means=0.5, F1=4.0)
    with pytest.warns(UserWarning, match=r"mu=0\.5, sigma=2\.0"):
        pmcore.read_items(table, "mirt")


def test_a_column_group_may_hold_content():
    table = bank(a=A, diff=B, group=["sums", "shapes", "graphs"])
    assert_allclose(pmcore.predict(table, THETA)["probability"], truth())


def answers(family="graded", n_categories=4):
    options = {"family": family, "n_categories": n_categories, "a": 1.5, "random_seed": 0}
    y = pmcore.simulate(300, 3, b=np.tile(STEPS[: n_categories - 1], (3, 1)).squeeze(), **options)
    return pd.DataFrame(y["responses"].values, columns=ITEMS)


def fixed(y, family, anchors, name="b", **options):
    return pm.draw(pmcore.irt_model(y, family, anchors=anchors, **options)[name])


def test_answers_that_seem_to_be_coded_from_one():
    y = answers(n_categories=3)
    prior = {"mu": 0, "sigma": 1}
    with pytest.raises(UserWarning, match="these have no 0"):
        pmcore.score(MIRT_GRADED, y + 1, **prior)
    coded = pmcore.read_items(MIRT_GRADED, "mirt", categories=range(1, 5))
    found, expected = pmcore.score(coded, y + 1, **prior), pmcore.score(MIRT_GRADED, y, **prior)
    assert_allclose(found["theta"], expected["theta"])
    high = pmcore.score(MIRT_GRADED, pmcore.as_responses(y + 1, categories=range(4)), **prior)
    assert (high["theta"] > expected["theta"]).all()


@pytest.mark.parametrize("anchors", [{}, pd.DataFrame()])
def test_no_anchors_fix_nothing(anchors):
    model = pmcore.irt_model(answers(n_categories=2), anchors=anchors)
    assert [variable.name for variable in model.free_RVs] == ["a", "b"]


def test_anchors_keep_their_family():
    y = answers()
    with pytest.raises(ValueError, match='Its family is "partial_credit"'):
        fixed(y, "graded", MIRT_CREDIT)
    with pytest.raises(ValueError, match="Use the anchor's family"):
        fixed(y, "graded", pmcore.read_items(MIRT_CREDIT, "mirt"))
    for family, link in (("partial_credit", "logit"), ("graded", "probit")):
        with pytest.raises(UserWarning, match="columns of the family graded"):
            fixed(y, family, MIRT_GRADED, link=link)
    assert_allclose(fixed(y, "partial_credit", MIRT_CREDIT), LOGITS)
    assert_allclose(fixed(y, "graded", MIRT_GRADED), LOGITS)
    # A right/wrong item is the same under partial credit, and has no guessing under the 3PL.
    two = pmcore.read_items(bank(a=A, b=B), "difficulty")
    assert_allclose(fixed(y.clip(upper=1), "partial_credit", two), A * B)
    assert_allclose(fixed(y.clip(upper=1), "3pl", two, "c"), 0)


def test_anchors_keep_their_categories():
    y, coded = answers(n_categories=3), MIRT_GRADED.assign(categories="[1, 2, 3, 4]")
    for own, anchors in ((y, MIRT_GRADED), (y + 1, coded), (y, coded)):
        assert_allclose(fixed(own, "graded", anchors), LOGITS)
    with pytest.raises(ValueError, match="from 0 or from 1"):
        fixed(y + 1, "graded", MIRT_GRADED)
    with pytest.raises(ValueError, match=r"as_responses\(answers, categories="):
        fixed(pmcore.as_responses(y, categories="infer"), "graded", MIRT_GRADED)
    assert_allclose(fixed(pmcore.as_responses(y, categories=4), "graded", MIRT_GRADED), LOGITS)
    with pytest.raises(ValueError, match="in the anchor's order"):
        fixed(answers() + 1, "graded", MIRT_GRADED.assign(categories="[4, 3, 2, 1]"))
    with pytest.raises(UserWarning, match="merge them here too"):
        fixed(answers(), "partial_credit", MIRT_CREDIT.drop(columns=["d3", "ak3"]))
    with pytest.raises(UserWarning, match="with scales="):
        fixed(answers(), "graded", MIRT_GRADED.assign(scale=["x", "x", "y"]))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_our_own_table_is_known_in_parts_and_from_a_file(link):
    y = answers(n_categories=2).set_axis([7, 8, 9], axis=1)
    result = fit(pmcore.irt_model(y, link=link), expect=[AWKWARD])
    table, expected = pmcore.item_table(result), pmcore.predict(result, THETA)["probability"]
    saved = pd.read_csv(io.StringIO(table.round(4).to_csv()))
    for own in (table[["a", "b"]], saved, saved.drop(columns="difficulty")):
        assert_allclose(pmcore.predict(own, THETA)["probability"], expected, atol=1e-4)
        assert_allclose(fixed(y.rename(columns=str), "2pl", own, link=link), table["b"], atol=1e-4)
        with pytest.raises((ValueError, UserWarning), match="family 2pl"):
            fixed(y, "2pl", own, link={"logit": "probit", "probit": "logit"}[link])


def test_versions_in_any_order_and_for_one_group():
    labels = pd.Index(["q1", "q2", "q2 [2]"], name="item")
    table = bank(a=A, difficulty=B, group=[None, 1, 2]).set_axis(labels)
    shuffled = pd.read_csv(io.StringIO(table.iloc[[2, 0, 1]].to_csv()))
    found = pmcore.predict(shuffled, THETA, groups=2)["probability"].sel(item=["q1", "q2"])
    assert_allclose(found, truth()[:, [0, 2]])
    alone = pmcore.predict(table[table["group"].isna() | (table["group"] == 2)], THETA)
    assert_allclose(alone["probability"].sel(item=["q1", "q2"]), found)
    with pytest.raises(ValueError, match="a row for every group"):
        pmcore.predict(table.assign(group=[1, 1, 2]), THETA, groups=2)


def test_anchors_with_slopes_on_several_scales():
    table = bank(a1=[1.2, 0.8, 0], a2=[0, -0.5, 1.5], d=B)
    y, scales = answers(n_categories=2), {"F1": ITEMS[:2], "F2": ITEMS[1:]}
    for rows in (table, table.iloc[[0, 2]], pmcore.read_items(table, "mirt")):
        found = pd.DataFrame(fixed(y, "2pl", rows, "a", scales=scales), ITEMS).loc[rows.index]
        assert_allclose(found, table.loc[rows.index, ["a1", "a2"]])
    for others, message in (
        (None, "with scales="),
        ({"x": ITEMS[:2], "y": ITEMS[1:]}, "Rename each column after its scale"),
        ({"F1": ITEMS[1:], "F2": ITEMS[:2]}, "a scale that it does not measure"),
    ):
        with pytest.raises(ValueError, match=message):
            fixed(y, "2pl", table, scales=others)


def test_a_table_says_when_its_scales_are_taken_as_uncorrelated():
    crossed, y = bank(a1=[1.2, 0.8, 0], a2=[0, -0.5, 1.5], d=B), {"q1": 1, "q2": 0, "q3": 1}
    separate = bank(a1=A, d=B, scale=["x", "x", "y"])
    for table, count in ((crossed, 0), (separate, 1)):
        with pytest.warns(UserWarning, match="taken as uncorrelated"):
            pmcore.score(table, y, plausible_values=count, random_seed=0)
    pmcore.score(separate, y)
    pmcore.score(bank(a1=A, a2=[0, 0.5, 1.5], d=B), y)

    theta = np.stack(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2), axis=-1).reshape(-1, 2)
    logits = (theta @ crossed[["a1", "a2"]].to_numpy().T + B) * [1, -1, 1]
    mass = np.exp(-(theta**2).sum(axis=1) / 2) / (1 + np.exp(-logits)).prod(axis=1)
    found = pmcore.score(crossed, y, mu=0, sigma=1)["theta"][0]
    assert_allclose(found, mass @ theta / mass.sum(), atol=0.01)
