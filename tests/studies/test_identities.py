"""Every consumer of a result keeps the same identities, in random combinations of features.

A new consumer is a line in `consumed`, and a new feature a function in ``combinations.py``.
``PMCORE_STUDIES=100`` draws more studies.
"""

import os
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from combinations import FEATURES, N, draw_study
from plain import AWKWARD, fit

import pmcore

pytestmark = pytest.mark.filterwarnings(
    f"ignore:{AWKWARD}",
    "ignore:.*too few answers for a test",
    "ignore:.*cannot be tested by S-X2",
    "ignore:.*may come from a skewed group",
)
# Study 6 is quick, and studies 0 and 8 have every feature between them.
LONG = sorted({0, 8, *range(int(os.environ.get("PMCORE_STUDIES", 0)))} - {6})
SEEDS = [6, *(pytest.param(k, marks=pytest.mark.long) for k in LONG)]
ROWS = np.arange(N)
# The screen stops within about 0.05 of its highest log-likelihood, which is 0.3 standard errors
# along one direction at worst. The overall test averages over a sample of points.
TOLERANCES = {"": 2e-3, "dif": 0.02, "dif_z": 0.2, "overall": 0.02}
WITH_FEATURE = {
    # Item fit and errors come from a normal approximation of each person.
    "cross_loadings": {"": 0.02},
    # A model has as few nodes as its fit needed, and a result has a table of the shape.
    "flexible": {"": 0.01, "s_x2": 0.05},
}


def consumed(result, y, rows, **by):
    """Return what each consumer finds, by label. ``rows`` says who each person first was."""
    table, pairs = pmcore.item_table(result, y, **by), pmcore.local_dependence(result, y, **by)
    pairs.index = [" ".join(sorted(map(str, pair))) for pair in pairs.index]
    dif = pmcore.dif_table(result, y, rows % 2, **by)
    return {
        "items": table.filter(regex=r"^(a|b|b_\d)(_se)?$|fit|rmsd|correlation"),
        "s_x2": pmcore.item_fit(result, y, **by)[["s_x2", "df", "rmsea"]],
        "pairs": pairs[["n_answers", "q3"]],
        "pairs_z": pairs[["z"]],
        "dif": dif[["n_answers", "md", "shift"]],
        "dif_z": np.sqrt(dif[["statistic"]]),
        "overall": pmcore.model_fit(result, y, **by).drop("p_value").to_frame(),
        "parameters": pmcore.parameter_table(result),
        "summary": pmcore.fit_summary(result)[
            ["log_likelihood", "aic", "bic", "reliability"]
        ].to_frame(),
    }


def assert_same(found, expected, study, least=0.0):
    tolerances = [TOLERANCES, *(WITH_FEATURE.get(feature, {}) for feature in study.features)]
    for name in found.keys() & expected.keys():
        own = max(least, *(each.get(key, 0) for each in tolerances for key in ("", name)))
        one, other = found[name].astype(float), expected[name].astype(float)
        assert name == "scores" or set(one.index) == set(other.index), name
        if name == "pairs_z" and study.shared:
            # These come from draws, so two runs agree only as a whole.
            assert one["z"].corr(other["z"]) > 0.9
            continue
        pd.testing.assert_frame_equal(
            one,
            other.loc[one.index],
            check_names=False,
            check_index_type=False,
            rtol=own,
            atol=own,
            obj=name,
        )


class Fitted:
    def __init__(self, study, rows=ROWS, **options):
        self.study, self.rows, self.model = study, rows, study.model()
        self.result = fit(self.model, **{"coreset_size": None, "tolerance": 1e-3} | options)

    @cached_property
    def found(self):
        scores = pmcore.score(self.result, model=self.model)[["theta", "se", "person_fit"]]
        frame = scores.assign_coords(person=self.rows).to_dataframe()
        found = {"scores": frame[~frame.index.duplicated()]}
        return found | consumed(self.result, self.study.y, self.rows)


@pytest.fixture(
    scope="module", params=SEEDS, ids=lambda k: "+".join((str(k), *draw_study(k).features))
)
def base(request):
    return Fitted(draw_study(request.param))


def test_the_studies_have_every_feature():
    assert {name for k in LONG for name in draw_study(k).features} == {f.__name__ for f in FEATURES}


def test_relabelling_and_counts_against_repeated_rows(base):
    rng, study = np.random.default_rng(0), base.study
    rows = rng.permutation(ROWS.repeat(study.persons.get("weights", 1)))
    other = study.take(rows, rng.permutation(study.y.shape[1]))
    other.persons = other.persons.drop(columns="weights", errors="ignore")
    assert_same(Fitted(other, rows).found, base.found, base.study)


def test_coreset_against_full(base):
    small = Fitted(base.study, coreset_size=N // 2)
    assert small.result["coreset"]["index"].size < N
    # A coreset's standard errors are those of a sample, and its estimates are the full data's.
    for found in (one := dict(small.found), other := dict(base.found)):
        found["items"] = found["items"].filter(regex="(?<!_se)$")
        found["parameters"] = found["parameters"][["estimate"]]
    assert_same(one, other, base.study, 0.01)


def test_the_model_tells_no_more_than_the_result(base):
    found = consumed(base.result, base.study.y, ROWS, model=base.model)
    assert_same(found, base.found, base.study)


def test_reloaded_against_fresh(base, tmp_path):
    base.result.to_netcdf(tmp_path / "fit.nc")
    reloaded = pmcore.load(tmp_path / "fit.nc")
    assert_same(consumed(reloaded, base.study.y.iloc[:, ::-1], ROWS), base.found, base.study)
    own = pmcore.item_table(reloaded)[base.found["items"].columns]
    assert_same({"items": own}, base.found, base.study)


def test_result_against_its_table(base, tmp_path):
    study, result = base.study, base.result
    pmcore.item_table(result).to_csv(tmp_path / "items.csv")
    table = pd.read_csv(tmp_path / "items.csv", index_col=0)
    groups = {"groups": study.persons["groups"]} if "dif" in study.options else {}
    # A table knows no population, and so no correlations and no shape.
    prior = {"mu": 0.1, "sigma": 1.2, **groups}
    lacks_prior = "scales" in study.items or study.options.get("population") == "flexible"
    methods = ("eap", "map", "wle")[2 * lacks_prior : 3 - bool(study.shared)]
    ours = pmcore.score(result, study.y, **prior)
    for method in methods:
        prior = groups if method == "wle" else prior
        ours, theirs = (pmcore.score(v, study.y, method, **prior) for v in (result, table))
        assert_same({"scores": theirs.to_dataframe()}, {"scores": ours.to_dataframe()}, study)
    expected = (pmcore.predict(v, ours, **groups)["expected_score"] for v in (result, table))
    np.testing.assert_allclose(*expected, atol=1e-9)
