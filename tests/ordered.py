"""Every family in plain NumPy, sharing no code with pmcore, and small tests of each."""

import runpy
from pathlib import Path

import numpy as np
from scipy.special import expit, logsumexp, ndtr, softmax

Nominal = runpy.run_path(Path(__file__).parent.parent / "examples" / "nominal_model.py")["Nominal"]
NODES = np.linspace(-9, 9, 1201)
MIXED = ["graded", "3pl", "partial_credit", "2pl", "4pl", "graded"]
# Each is a family and a link.
KINDS = {
    **{name: (name, "logit") for name in ("2pl", "3pl", "4pl", "graded", "partial_credit")},
    **{f"{name} probit": (name, "probit") for name in ("2pl", "4pl", "graded")},
    "nominal": ("nominal", "logit"),
    "mixed": (MIXED, ["probit"] + ["logit"] * 5),
}


def chances(family, link, theta, a, b, c=0.0, u=1.0):
    """Return abilities x categories for one item, whose parameters may be padded with NaN."""
    a, b = (np.atleast_1d(v)[~np.isnan(np.atleast_1d(v))] for v in (a, b))
    z, cdf = theta[:, None] * a - b, ndtr if link == "probit" else expit
    zero = np.zeros((len(theta), 1))
    if family == "graded":
        return -np.diff(np.hstack([zero + 1, cdf(z), zero]))
    if family == "partial_credit":
        return softmax(np.hstack([zero, z.cumsum(axis=1)]), axis=1)
    if family == "nominal" or not isinstance(family, str):
        return softmax(np.hstack([zero, z]), axis=1)
    c, u = np.nan_to_num(c, nan=0.0), np.nan_to_num(u, nan=1.0)
    return np.hstack([1 - u + (u - c) * cdf(-z), c + (u - c) * cdf(z)])


class Case:
    """Random items of one kind, with three to five categories where it allows, and answers."""

    def __init__(self, kind, n=200, m=6, seed=0, missing=0.1, theta=None, steep=1.0):
        rng, (family, link) = (
            np.random.default_rng(seed),
            {**KINDS, "own": (Nominal(), "logit")}[kind],
        )
        self.families, self.links = (
            (v * m)[:m] if isinstance(v, list) else [v] * m for v in (family, link)
        )
        self.options = {"family": self.families, "link": self.links}
        binary = np.array([str(f).endswith("pl") for f in self.families])
        self.counts = np.where(binary, 2, 3 + np.arange(m) % 3)
        width = self.counts.max() - 1
        padding = np.where(np.arange(width) < self.counts[:, None] - 1, 0, np.nan)
        b = rng.uniform(0.6, 1.2, (m, width)).cumsum(axis=1) + padding
        b += (rng.normal(0, 0.7, m) - np.nanmean(b, axis=1))[:, None]
        b *= steep
        self.items = {"a": steep * rng.uniform(0.9, 1.9, m), "b": b if width > 1 else b[:, 0]}
        if kind in ("nominal", "own"):
            self.items["a"] = rng.normal(1, 0.6, b.shape) + padding
        for name, has, values in (
            ("c", ("3pl", "4pl"), rng.uniform(0.1, 0.25, m)),
            ("u", ("4pl",), rng.uniform(0.85, 0.95, m)),
        ):
            if (own := np.array([f in has for f in self.families])).any():
                self.items[name] = np.where(own, values, np.nan)
        self.theta = rng.normal(size=n) if theta is None else theta
        self.y = np.column_stack(
            [
                (rng.random((n, 1)) > p.cumsum(axis=1)[:, :-1]).sum(axis=1)
                for p in self.tables(self.theta)
            ]
        ).astype(float)
        self.y[rng.random(self.y.shape) < missing] = np.nan

    def tables(self, theta, items=None):
        items = items or self.items
        return [
            chances(*kind, theta, **{name: values[i] for name, values in items.items()})
            for i, kind in enumerate(zip(self.families, self.links, strict=True))
        ]

    def curves(self, y=None, items=None):
        """Return persons x nodes of log-likelihoods."""
        y = self.y if y is None else y
        logs = [np.log(np.maximum(p, 1e-300)) for p in self.tables(NODES, items)]
        return sum((y[:, [i]] == np.arange(p.shape[1])) @ p.T for i, p in enumerate(logs))

    def joint_rows(self, theta, items=None):
        pairs = zip(self.y.T, self.tables(theta, items), strict=True)
        return sum(
            (np.log(p) * (y[:, None] == np.arange(p.shape[1]))).sum(axis=1) for y, p in pairs
        )

    def marginal_rows(self, mu=0.0, sigma=1.0, items=None):
        prior = -0.5 * ((NODES - mu) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
        return logsumexp(self.curves(items=items) + prior, axis=1) + np.log(NODES[1] - NODES[0])

    def z_scores(self, fit):
        """Return the estimates' errors in standard errors."""
        found = fit["item_statistics"]
        errors = [
            (found[name].values.mean(axis=(0, 1)) - true) / found[f"{name}_se"].values
            for name, true in self.items.items()
        ]
        errors = np.concatenate(
            [e[~np.isnan(t)] for e, t in zip(errors, self.items.values(), strict=True)]
        )
        assert np.isfinite(errors).all()
        return errors


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
