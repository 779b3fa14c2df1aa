import tracemalloc

import numpy as np
import pytest

from pmcore._coresets.raking import Raker


@pytest.mark.parametrize("order", ["C", "F"])
def test_raking_meets_the_sums_without_a_copy_of_the_features(order):
    rng = np.random.default_rng(0)
    # Correlated features converge only if the whole Gram matrix is right.
    features = np.asarray(rng.normal(size=(40_000, 200)).cumsum(axis=1).cumsum(axis=1), order=order)
    features.flags.writeable = False
    weights = rng.uniform(1, 3, len(features))
    tilted = weights * np.exp(features @ rng.normal(size=200) * 2e-5)
    tracemalloc.start()
    try:
        found = Raker(features, weights).rake(weights, (tilted - weights) @ features)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Only one exponential tilt has those sums.
    np.testing.assert_allclose(found, tilted, rtol=1e-3)
    assert peak < 0.25 * features.nbytes
