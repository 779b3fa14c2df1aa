"""What the benchmarks share: a fresh process for each case, clocks, data and tables.

Nothing heavy is imported at the top of a benchmark, so that a case's memory is its own.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
import warnings

import numpy as np

# A first call that takes longer than this is not repeated: compiling is then a small share of it.
REPEAT_BELOW = 60


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="tiny data, to see that it runs")
    return result


def isolated(function, *arguments, limit=None):
    """Call a function in a new process. Return its result and peak GB, or None past ``limit``."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, function, arguments))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    finally:
        process.kill()
        process.join()


def _child(sender, function, arguments):
    expected = r"All persons and items were kept|With \d+ answers|\s*ArviZ|`find_MAP` will return"
    warnings.filterwarnings("ignore", expected)
    result = function(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    sender.send((result, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)))


def load_pmcore():
    """Import pmcore with all CPUs; in a child process its default is one."""
    import pmcore

    pmcore.set_threads(os.cpu_count())
    return pmcore


def timed(call, repeats=3):
    """Return the result, the first call's seconds, and the median of the later calls'."""
    seconds = []
    while len(seconds) <= repeats and (len(seconds) < 2 or sum(seconds[1:]) < 10):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
        if seconds[0] > REPEAT_BELOW:
            break
    return result, seconds[0], float(np.median(seconds[1:] or seconds))


def save_data(path, kind, n, m, gentle=False):
    """Write the responses, and return the true items on the scale of the drawn abilities."""
    from scipy import stats

    slopes = stats.lognorm(0.25, scale=1.2) if gentle else None
    categories = 5 if kind in ("graded", "partial_credit") else None
    data = load_pmcore().simulate(n, m, kind=kind, a=slopes, n_categories=categories, random_seed=0)
    np.save(path, data["responses"].to_numpy())
    a, b, theta = (data[name].to_numpy() for name in ("a", "b", "theta"))
    return a * theta.std(), (b.T - a * theta.mean()).T


def start(*names):
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)
