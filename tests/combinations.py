"""Random studies that combine the package's features.

To add a feature, write a function that changes a `Study` before its answers are drawn, and list it
in `FEATURES`. Arguments with a value for each person go in ``persons``, and those with one for each
item in ``items``, so that they follow when rows or columns are moved.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from ordered import chances

import pmcore

N, M = 1500, 10
FAMILIES = ["2pl", "graded", "partial_credit", "nominal", "rating_scale"]


@dataclass
class Study:
    """The truth, the answers ``y``, and the arguments of `pmcore.irt_model`."""

    theta: np.ndarray  # Persons x items: the ability that each answer depends on.
    given: np.ndarray
    persons: pd.DataFrame
    items: pd.DataFrame
    a: np.ndarray
    b: np.ndarray
    options: dict = field(default_factory=dict)
    shared: list = ()  # The items that are on both scales.
    features: tuple = ()
    y: pd.DataFrame = None

    def model(self):
        by_item = {name: list(values) for name, values in self.items.items()}
        if self.shared:
            own = self.items["scales"]
            on = {k: own.index[(own == k) | own.index.isin(self.shared)] for k in ("math", "read")}
            by_item["scales"] = {name: list(labels) for name, labels in on.items()}
        return pmcore.irt_model(self.y, **dict(self.persons.items()), **by_item, **self.options)

    def take(self, rows, columns=slice(None)):
        """Return some rows and columns, in any order. Rows may repeat, and are numbered anew."""
        y, persons = (v.iloc[rows].reset_index(drop=True) for v in (self.y, self.persons))
        return replace(self, y=y.iloc[:, columns], persons=persons, items=self.items.iloc[columns])


def families(study, rng):
    study.items["family"] = rng.permutation(np.resize(FAMILIES, M))
    study.items["link"] = np.where(study.items["family"] == "graded", "probit", "logit")


def flexible(study, rng):
    study.options["population"] = "flexible"
    study.theta[:] = (rng.gamma(6, size=(N, 1)) - 6) / 6**0.5


def integer_labels(study, rng):
    study.items.index = rng.permutation(M) + 5


def scales(study, rng):
    study.items["scales"] = ["read", "math"] * (M // 2)
    study.theta[:, 1::2] = 0.6 * study.theta[:, :1] + 0.8 * rng.normal(size=(N, 1))


def cross_loadings(study, rng):
    # A nominal item has no one slope to extend.
    study.items["family"] = study.items["family"].replace("nominal", "partial_credit")
    study.shared = list(study.items.index[[5, 6]])
    study.theta[:, [5, 6]] = 0.6 * (study.theta[:, :1] + study.theta[:, 1:2])


def groups(study, rng):
    number = rng.integers(3, size=N)
    labels = [1, 2, 3] if "integer_labels" in study.features else ["DE", "FR", "PL"]
    study.persons["groups"] = np.array(labels)[number]
    study.theta = study.theta * (1 + 0.1 * number[:, None]) - 0.4 * number[:, None]


def dif(study, rng):
    study.options["dif"] = [study.items.index[4]]
    study.theta[:, 4] += 0.5 * (study.persons["groups"] == study.persons["groups"].max())


def covariates(study, rng):
    study.persons["covariates"] = rng.normal(size=N)
    study.theta += 0.5 * study.persons[["covariates"]].to_numpy()


def weights(study, rng):
    study.persons["weights"] = rng.integers(4, size=N)


def anchors(study, rng):
    study.items.iloc[:4, :2] = "2pl", "logit"
    known = {"a1": study.a[:4], "d": -study.b[:4]}
    study.options["anchors"] = pd.DataFrame(known, study.items.index[:4])


def booklets(study, rng):
    short = rng.random(N) < 0.4
    study.given[short, 6:] = False


FEATURES = [
    *(families, flexible, integer_labels, scales, cross_loadings, groups, dif),
    *(covariates, weights, anchors, booklets),
]
NEEDS = {dif: groups, cross_loadings: scales}


def draw_study(seed):
    """Give each feature an even chance. An odd seed has those that the seed before it lacks."""
    rng = np.random.default_rng(seed // 2)
    chosen = [f for f in FEATURES if (rng.random() < 0.5) == seed % 2]
    if flexible in chosen:  # It is for one scale.
        chosen = [f for f in chosen if f not in (scales, cross_loadings)]
    chosen = [f for f in FEATURES if f in chosen or f in map(NEEDS.get, chosen)]
    study = Study(
        theta=rng.normal(size=(N, 1)).repeat(M, axis=1),
        given=np.ones((N, M), bool),
        persons=pd.DataFrame(index=range(N)),
        items=pd.DataFrame({"family": "2pl", "link": "logit"}, [f"q{i}" for i in range(M)]),
        a=rng.uniform(1.1, 1.8, M),
        b=rng.normal(0, 0.6, M),
        features=tuple(feature.__name__ for feature in chosen),
    )
    for feature in chosen:
        feature(study, rng)
    columns = []
    for i, (family, link) in enumerate(study.items[["family", "link"]].to_numpy()):
        a, b = study.a[i], study.b[i] + np.array([0.0] if family == "2pl" else [-0.6, 0.6])
        if family == "rating_scale":
            family, a = "partial_credit", 1.4
        a = a * np.array([0.7, 1.5]) if family == "nominal" else a
        below = chances(family, link, study.theta[:, i], a, b).cumsum(axis=1)[:, :-1]
        columns.append(
            np.where(study.given[:, i], (rng.random((N, 1)) > below).sum(axis=1), np.nan)
        )
    study.y = pd.DataFrame(np.transpose(columns), columns=study.items.index)
    return study
