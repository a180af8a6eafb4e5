"""One benchmark, in a process of its own. Times are CPU seconds; "cold" counts from the start of the process."""

import json
import resource
import statistics
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import sceam
from sceam.laplace._marginal import evaluate

from ..dsem_cases import load


def timed(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def converged(model, **settings):
    fit = sceam.fit(model, **settings)
    assert fit.converged
    return fit


def pollock(reference):
    from sceam.cli._pollock import pollock_models, real_stock

    inputs = real_stock(Path(reference) / "pollock" / "data")
    model = pollock_models(*inputs, ["moderate"])["moderate"]
    converged(model)
    result = {"cold": time.process_time(), "peak GB": peak_gb()}
    result["further fit"] = timed(lambda: converged(model, std_errors=False), 3)
    result["second graph, built anew"] = timed(
        lambda: converged(pollock_models(*inputs, ["simple"])["simple"], std_errors=False), 3
    )
    return result


def dsem(reference, name):
    case, model = load(Path(reference), name)
    converged(model)
    cold = time.process_time()
    return {"cold": cold, "repeat": timed(lambda: converged(model), 5), "R": case.get("peer_seconds", np.nan)}


def scaling(steps):
    """A synthetic chain of ten autoregressions, with noise and 30% gaps."""
    rng, names = np.random.default_rng(0), [f"x{number}" for number in range(10)]
    states = np.zeros((int(steps) + 1, 10))
    for t in range(1, len(states)):
        states[t] = 0.5 * states[t - 1] + 0.3 * np.r_[0, states[t - 1, :-1]] + rng.normal(size=10)
    data = pd.DataFrame(states[1:] + rng.normal(0, 0.3, states[1:].shape), columns=names)
    graph = [f"{name} -> {name}, 1, ar_{name}" for name in names] + [f"x{n} -> x{n + 1}, 1, b{n}" for n in range(9)]
    model = sceam.DSEM("\n".join(graph), data.mask(rng.random(data.shape) < 0.3), family=sceam.Normal(sd=0.3))
    fit = converged(model)
    free = fit._estimate.values[model._table.free]
    point = evaluate(model._problem, free)
    return {
        "gradient": timed(lambda: evaluate(model._problem, free + 0.01, point), 9),
        "fit with errors": timed(lambda: converged(model).states),
        "peak GB": peak_gb(),
    }


if __name__ == "__main__":
    print(json.dumps({"pollock": pollock, "dsem": dsem, "scaling": scaling}[sys.argv[1]](*sys.argv[2:])))
