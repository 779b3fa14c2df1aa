"""Value and gradient of the 2PL log-likelihood: pmcore's Op against plain pm.Bernoulli."""

import numpy as np
from harness import load_pmcore, parser, row, start, timed


def main():
    n, m = (2_000, 20) if parser(__doc__).parse_args().quick else (50_000, 100)
    pmcore = load_pmcore()
    import pymc as pm

    data = pmcore.simulate(n, m, random_seed=0)
    y, point = data["responses"].to_numpy(), {k: data[k].to_numpy() for k in ("theta", "a", "b")}

    def measure(likelihood):
        with pm.Model() as model:
            likelihood(*(pm.Flat(name, shape=value.size) for name, value in point.items()))
        function = model.compile_fn([model.logp(), model.dlogp()])
        (value, gradient), _, seconds = timed(lambda: function(point), repeats=21)
        return np.r_[value, gradient], seconds

    plain, baseline = measure(
        lambda theta, a, b: pm.Bernoulli("y", logit_p=theta[:, None] * a - b, observed=y)
    )
    ours, seconds = measure(lambda theta, a, b: pmcore.IRT("y", theta=theta, a=a, b=b, observed=y))
    start("Size", "pm.Bernoulli", "pmcore", "Ratio", "Largest relative difference")
    gap = np.max(np.abs(ours - plain) / np.maximum(np.abs(plain), 1))
    times = (f"{1e3 * value:.1f} ms" for value in (baseline, seconds))
    row(f"{n:,} x {m}", *times, f"{baseline / seconds:.0f}x", f"{gap:.0e}")


if __name__ == "__main__":
    main()
