"""Models with terms around ability, beside plain PyMC.

By default it times a model with a covariate and two outcomes. With ``--accuracy``, five models
are held to long runs of ``pm.sample`` on small data. With ``--coverage``, intervals for an
outcome's slope are counted over simulated data sets, beside those of a regression on scores.
"""

import time
import warnings

import numpy as np
from harness import isolated, load_pmcore, parser, row, start

QUIET = {"random_seed": 0, "progressbar": False}


def study(n, m, seed=0):
    """Return the answers, a covariate and two outcomes."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    theta = 0.5 * x + rng.normal(size=n)
    columns = zip(rng.uniform(0.8, 1.8, m), rng.normal(size=m), strict=True)
    y = np.column_stack([rng.logistic(size=n) < a * theta - b for a, b in columns])
    return y, x, rng.logistic(size=n) < 0.3 + theta, 0.6 * theta + rng.normal(0, 0.8, n)


def outcomes(pm, x, passed, income):
    theta = pm.Normal("beta") * x + pm.Normal("z", dims="person")
    pm.Bernoulli("passed", logit_p=pm.Normal("g0") + pm.Normal("g1") * theta, observed=passed)
    pm.Normal("income", pm.Normal("h") * theta, pm.HalfNormal("noise"), observed=income)
    return theta


def skewed(pm, x, passed, income):
    theta = pm.SkewNormal("theta", mu=pm.Normal("beta") * x, alpha=pm.Normal("skew"), dims="person")
    pm.Bernoulli("passed", logit_p=pm.Normal("g0") + pm.Normal("g1") * theta, observed=passed)
    return theta


def mixture(pm, x, passed, income):
    share, gap = pm.Beta("share", 4, 4), pm.LogNormal("gap", 0, 0.3)
    weights, means = pm.math.stack([1 - share, share]), pm.math.stack([-gap, gap])
    theta = pm.NormalMixture("theta", weights, means, 0.8, dims="person")
    pm.StudentT("income", nu=4, mu=0.6 * theta, sigma=pm.HalfNormal("noise"), observed=income)
    return theta


def long_rows(pm, x, passed, income):
    rng = np.random.default_rng(0)
    person = rng.integers(x.size, size=2 * x.size)
    theta = pm.StudentT("theta", nu=5, dims="person")
    log_rate = pm.Normal("g0") + pm.Normal("g1") * pm.math.tanh(theta[person])
    pm.Poisson("visits", pm.math.exp(log_rate), observed=rng.poisson(1 + passed[person]))
    return theta


def partial_scores(pm, x, passed, income):
    noise = np.random.default_rng(0).normal(0, 0.6, (x.size, 4))
    scores, theta = 1 / (1 + np.exp(noise - income[:, None])), pm.Normal("theta", dims="person")
    logit = pm.LogNormal("slope", 0, 0.5, shape=4) * theta[:, None] - pm.Normal("level", shape=4)
    pm.Beta("scores", mu=pm.math.sigmoid(logit), nu=pm.Gamma("nu", 4, 0.3), observed=scores)


def model_of(terms, y, *data, plain=False):
    import pymc as pm

    n, m = y.shape
    with pm.Model(coords={"person": np.arange(n)}) as model:
        if (theta := terms(pm, *data)) is not None:
            a, b = (
                pm.LogNormal("a", 0, 0.5, shape=m),
                pm.Normal("b", 0, 2, shape=m),
            )
            if plain:
                pm.Bernoulli("y", logit_p=a * theta[:, None] - b, observed=y)
            else:
                load_pmcore().IRT("y", theta=theta, a=a, b=b, observed=y)
    return model


def summary(result, model):
    import arviz as az

    names = [v.name for v in model.free_RVs if v.name not in ("z", "theta")]
    return az.summary(result, var_names=names, round_to=8)


def by_pymc(model, draws):
    import pymc as pm

    warnings.simplefilter("ignore")
    names = [v.name for v in model.free_RVs if v.name not in ("z", "theta")]
    options = {"tune": min(draws, 1000), "chains": 2, "cores": 2, "var_names": names, **QUIET}
    return pm.sample(draws, model=model, compute_convergence_checks=False, **options)


def timing(job, n, draws):
    """Return the seconds, the median effective size, and the outcome's slope with a verdict."""
    pmcore, model = load_pmcore(), model_of(outcomes, *study(n, 30), plain=job == "pm.sample")
    if job != "pm.sample":  # A small fit loads the kernels.
        pmcore.find_map(model_of(outcomes, *study(300, 30)), **QUIET)
    began = time.perf_counter()
    if job == "mode":
        result = pmcore.find_map(model, **QUIET)
    elif job == "pm.sample":
        result = by_pymc(model, draws)
    else:
        result = pmcore.sample(model, sampler=job, draws=draws, check_draws=10, **QUIET)
    seconds, slope = time.perf_counter() - began, pmcore.parameter_table(result, "g1").iloc[0]
    figures = f"{slope['estimate']:.3f} ± {slope['se']:.3f}"
    if job == "mode":
        return seconds, np.nan, f"{figures}, {result['optimizer_result'].attrs['stop']}"
    if job == "pm.sample":  # It is not charged for compiling.
        seconds = result["posterior"].attrs.get("sampling_time", seconds)
    else:
        figures += ", trusted" if pmcore.check_posterior(result).trusted else ", not trusted"
    return seconds, summary(result, model)["ess_bulk"].median(), figures


def speed(quick):
    start("Fit", "Persons", "Time", "Peak", "Effective draws a second", "Outcome's slope (truly 1)")
    jobs = [
        ("mode", 500_000),
        ("importance", 500_000),
        ("importance", 10_000),
        ("pm.sample", 10_000),
    ]
    for job, n in [("mode", 500)] if quick else jobs:
        (seconds, ess, figures), peak = isolated(timing, job, n, 200 if job == "pm.sample" else 500)
        rate = "" if np.isnan(ess) else f"{ess / seconds:.3g}"
        row(job, f"{n:,}", f"{seconds:.1f} s", f"{peak:.1f} GB", rate, figures)


def accuracy():
    start("Model", "Largest gap of means, in Monte Carlo errors", "Ratios of SDs", "Trusted")
    pmcore, data = load_pmcore(), study(400, 8)
    for terms in (outcomes, skewed, mixture, long_rows, partial_scores):
        model, plain = model_of(terms, *data), model_of(terms, *data, plain=True)
        result = pmcore.sample(model, sampler="importance", chains=2, **QUIET)
        ours, theirs = summary(result, model), summary(by_pymc(plain, 4000), plain)
        gaps = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
        ratios = ours["sd"] / theirs["sd"]
        cells = (
            f"{gaps.abs().max():.1f} of {gaps.size}",
            f"{ratios.min():.2f} to {ratios.max():.2f}",
        )
        row(terms.__name__, *cells, str(pmcore.check_posterior(result).trusted))


def linear_slope(scores, outcome):
    from scipy import stats

    line = stats.linregress(scores, outcome)
    return line.slope, line.stderr


def logistic_slope(scores, outcome):
    design, found = np.column_stack([np.ones(scores.size), scores]), np.zeros(2)
    for _ in range(8):
        chance = 1 / (1 + np.exp(-design @ found))
        covariance = np.linalg.inv(design.T * (chance * (1 - chance)) @ design)
        found += covariance @ design.T @ (outcome - chance)
    return found[1], np.sqrt(covariance[1, 1])


def coverage(repeats):
    pmcore, found = load_pmcore(), {"One model": [], "On eap scores": [], "On wle scores": []}
    for seed in range(repeats):
        y, x, passed, income = study(5000, 10, seed)
        fit = pmcore.find_map(model_of(outcomes, y, x, passed, income), **QUIET)
        table = pmcore.parameter_table(fit, ["g1", "h"])
        found["One model"].append(table.loc[["g1", "h"], ["estimate", "se"]].to_numpy())
        items = pmcore.find_map(pmcore.irt_model(y), **QUIET)
        for method in ("eap", "wle"):
            # Scores of a fit with no covariate have the SD 1 as their unit, and the truth has 1.12.
            scores = pmcore.score(items, y, method=method)["theta"].to_numpy() * 1.25**0.5
            slopes = logistic_slope(scores, passed), linear_slope(scores, income)
            found[f"On {method} scores"].append(slopes)
    start("Method", "Logistic slope, truly 1", "Covered", "Linear slope, truly 0.6", "Covered")
    for name, each in found.items():
        slopes, errors = np.moveaxis(each, 2, 0)
        covered = np.mean(np.abs(slopes - [1, 0.6]) < 1.96 * errors, axis=0)
        pairs = zip(slopes.mean(axis=0), covered, strict=True)
        row(name, *(cell for mean, share in pairs for cell in (f"{mean:.3f}", f"{share:.0%}")))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--accuracy", action="store_true", help="compare with pm.sample")
    arguments.add_argument("--coverage", type=int, metavar="N", help="simulate N data sets")
    options = arguments.parse_args()
    if options.accuracy:
        accuracy()
    elif options.coverage:
        coverage(options.coverage)
    else:
        speed(options.quick)


if __name__ == "__main__":
    main()
