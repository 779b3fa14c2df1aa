"""The tests of fit on a large test, beside the fit itself. The data follow the model."""

from functools import partial

import numpy as np
from harness import load_pmcore, parser, row, start, timed

if __name__ == "__main__":
    n, m = (5000, 10) if parser(__doc__).parse_args().quick else (500_000, 100)
    pmcore = load_pmcore()
    y = pmcore.as_responses(pmcore.simulate(n, m, a=1.3, random_seed=0)["responses"])
    model, group = pmcore.irt_model(y), np.arange(n) % 4
    fit, _, base = timed(lambda: pmcore.find_map(model, random_seed=0, progressbar=False), 1)
    start(f"{n:,} x {m}", "Seconds", "Times the fit's", "Mean p-value")
    for name in ("model_fit", "item_fit", "local_dependence", "dif_table"):
        arguments = (fit, y, group) if name == "dif_table" else (fit, y)
        found, _, seconds = timed(partial(getattr(pmcore, name), *arguments), 1)
        row(name, f"{seconds:.1f}", f"{seconds / base:.1f}", f"{np.mean(found['p_value']):.2f}")
