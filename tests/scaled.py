"""Correlated scales on a dense product grid, in plain NumPy."""

import numpy as np
from ordered import Case
from scipy import stats

NODES = np.linspace(-6.5, 6.5, 45)


def equicorrelated(size, r):
    return r + (1 - r) * np.eye(size)


class Scales:
    """A test of one kind on each scale, whose answers lie scale after scale."""

    def __init__(self, kinds, n=300, m=4, r=0.6, seed=0, mu=0.0, **options):
        self.correlation = equicorrelated(len(kinds), r)
        normal = np.random.default_rng(seed).multivariate_normal
        self.theta = mu + normal(np.zeros(len(kinds)), self.correlation, n)
        self.cases = [
            Case(kind, n, m, seed + k + 1, theta=self.theta[:, k], **options)
            for k, kind in enumerate(kinds)
        ]
        self.y, self.m = np.hstack([case.y for case in self.cases]), m
        self.options = {
            name: [v for case in self.cases for v in case.options[name]]
            for name in ("family", "link")
        }
        self.options["scales"] = np.repeat(np.arange(len(kinds)), m)

    def split(self, items):
        return [
            {k: v[i : i + self.m] for k, v in items.items()}
            for i in range(0, self.y.shape[1], self.m)
        ]

    def density(self, correlation, items=None, mu=0.0, sigma=1.0, nodes=NODES):
        """Return each scale's persons x nodes of likelihoods, and the prior's mass on the grid."""
        size, curves = len(self.cases), []
        for case, own in zip(
            self.cases, self.split(items) if items else [None] * size, strict=True
        ):
            logs = [np.log(np.maximum(p, 1e-300)) for p in case.tables(nodes, own)]
            flags = [case.y[:, [i]] == np.arange(p.shape[1]) for i, p in enumerate(logs)]
            curves.append(np.exp(sum(f @ p.T for f, p in zip(flags, logs, strict=True))))
        sd, points = (
            np.ones(size) * sigma,
            np.stack(np.meshgrid(*[nodes] * size, indexing="ij"), -1),
        )
        prior = stats.multivariate_normal(np.ones(size) * mu, correlation * np.outer(sd, sd))
        return curves, prior.pdf(points) * (nodes[1] - nodes[0]) ** size

    def rows(self, *args, **kwargs):
        return np.log(integral(*self.density(*args, **kwargs)))

    def moments(self, *args, **kwargs):
        """Return each person's posterior means and covariances."""
        (curves, prior), size = self.density(*args, **kwargs), len(self.cases)

        def mean(*scales):
            tilted = [curve * NODES ** scales.count(k) for k, curve in enumerate(curves)]
            return integral(tilted, prior) / integral(curves, prior)

        first = np.array([mean(k) for k in range(size)]).T
        second = np.array([[mean(j, k) for j in range(size)] for k in range(size)]).T
        return first, second - first[:, :, None] * first[:, None]


def integral(curves, prior):
    found = np.tensordot(curves[0], prior, 1)
    for curve in curves[1:]:
        found = np.einsum("nq,nq...->n...", curve, found)
    return found
