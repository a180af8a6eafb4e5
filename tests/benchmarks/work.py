"""One benchmark, in a process of its own. Times are CPU seconds; "first fit" counts from the start of the process."""

import json
import sys
import time
from pathlib import Path

import numpy as np

import sceam
from sceam import DSEM, couple, fit

from . import synthetic
from .clock import peak_gb, stages, timed
from .closed_loop import closed_loop, perfect_loop  # noqa: F401

IMPORT = time.process_time()


def converged(model, **settings):
    result = fit(model, **settings)
    assert result.converged
    return result


def first_fit(build):
    """The fit with standard errors, and where its time went."""
    with stages() as spent:
        result = converged(build())
    return result, {"first fit": time.process_time(), "import": IMPORT, **spent, "peak GB": peak_gb()}


def pollock_model(reference, indicators=None):
    from assessments import goa_pollock

    folder = Path(reference) / "pollock" / "data"
    graph, data = goa_pollock.GRAPHS["moderate"], goa_pollock.read_indicators(folder)
    if indicators:
        graph, data = synthetic.many_indicators(graph, data, indicators)
    stock = goa_pollock.Assessment(goa_pollock.read_dat(folder / "pk23_10.txt"))
    return couple(stock, DSEM(graph, data, family=sceam.Normal(sd=0.1), latent=["recdev"]), {"recruitment": "recdev"})


def one_gradient(result):
    """The time for a likelihood and its gradient, a tenth of a standard error from the optimum."""
    from sceam.laplace._conditional import point_of
    from sceam.laplace.marginal._choice import evaluate

    problem, estimate = result.model._problem, result._estimate
    point, moved = (
        point_of(problem, estimate),
        estimate.values + 0.1 * estimate.root.mean(1) * len(estimate.names) ** 0.5,
    )
    return moved, timed(lambda: evaluate(problem, moved[problem.table.free], point), 15)


def pollock(reference):
    return first_fit(lambda: pollock_model(reference))[1]


def pollock_steps(reference):
    """The first fit, and what a study repeats."""
    from sceam.simulation.self_test._replicate import Replicate

    result, times = first_fit(lambda: pollock_model(reference))
    task = Replicate(result, None, 1, False, False)
    task(0)
    replicate = timed(lambda: [task(number) for number in (1, 2, 3)]) / 3
    return times | {"gradient": one_gradient(result)[1], "replicate": replicate, "nll": result.nll}


def refits(reference):
    from sceam.simulation.self_test._replicate import Replicate

    result = converged(pollock_model(reference))
    task = Replicate(result, None, 1, False, False)
    task(0)
    times = [timed(lambda number=number: task(number)) for number in range(1, 21)]
    return {
        "gradient": one_gradient(result)[1],
        "further fit": timed(lambda: converged(result.model, std_errors=False), 3),
        "replicate, median": np.median(times),
        "mean": np.mean(times),
    }


def study(reference):
    result = converged(pollock_model(reference))
    start = time.perf_counter()
    replicates = sceam.self_test(result, replicates=600, seed=1, workers=2, std_errors=False).replicates
    counts = {"converged": replicates["converged"].sum(), "at zero": replicates["zero_variances"].map(bool).sum()}
    return {"minutes by the clock": (time.perf_counter() - start) / 60, **counts}


def wide(reference):
    result, times = first_fit(lambda: pollock_model(reference, 100))
    return times | {"parameters": result.n_fixed}


def dense(reference):
    import jax.flatten_util

    from .peers import dense_laplace

    result = converged(pollock_model(reference))
    evaluate, mode = dense_laplace(result.model), np.asarray(jax.flatten_util.ravel_pytree(result.random_effects)[0])
    start = time.process_time()
    value, _, _ = evaluate(result._estimate.values, mode)
    first, (moved, ours) = time.process_time() - start, one_gradient(result)
    theirs = timed(lambda: evaluate(moved, mode), 3)
    return {
        "gradient": ours,
        "dense": theirs,
        "its first": first,
        "peak GB": peak_gb(),
        "nll apart": value - result.nll,
    }


def dsem(reference, name):
    from ..dsem_cases import load

    case, model = load(Path(reference), name)
    _, times = first_fit(lambda: model)
    return times | {"repeat": timed(lambda: converged(model), 5), "R": case.get("peer_seconds", np.nan)}


def yellowtail(reference, name):
    from ..assessments.age_structured.yellowtail import load

    case, model = load(Path(reference), name)
    result, times = first_fit(lambda: model)
    return times | {"gradient": one_gradient(result)[1], "nll apart": result.nll - case["nll"]}


def wham(reference, name):
    from .. import wham_cases

    case, model = wham_cases.load(Path(reference), name)
    result, times = first_fit(lambda: model)
    repeats = 5 if name == "naa_iid" else 1
    return times | {"repeat": timed(lambda: converged(model), repeats), "nll apart": result.nll - case["nll"]}


def asap3(reference, name):
    from assessments import age_structured

    path = Path(reference) / "asap3" / f"{name}.dat"
    return first_fit(lambda: age_structured.Assessment(age_structured.read_asap3(path, month_zero=1)))[1]


def sam(reference, case):
    from .. import sam_cases

    model, expected = sam_cases.load(Path(reference), case)
    result, times = first_fit(lambda: model)
    return times | {"repeat": timed(lambda: converged(model), 5), "nll apart": result.nll - expected["nll"]}


def sam_coupled(reference):
    from .. import sam_cases

    plain = sam_cases.load(Path(reference), "nscod/model")[0]
    dsem = DSEM(
        "x0 -> x0, 1, a\nx0 -> recdev, 1, b", synthetic.var()[0][["x0"]][:53].set_axis(plain.years), latent=["recdev"]
    )
    models = plain, couple(plain, dsem, {"recruitment": "recdev"})
    turns = [[timed(lambda model=model: converged(model)) for model in models] for _ in range(6)]
    alone, coupled = np.median(turns[1:], axis=0)
    return {"plain": alone, "coupled": coupled, "ratio": coupled / alone}


def sam_years(reference, way, times):
    from .. import sam_cases

    model = sam_cases.stretched(sam_cases.load(Path(reference), "nscod/model")[0], int(times))
    model = sam_cases.as_bare_model(model) if way == "bare" else model
    gradient = one_gradient(converged(model))[1]
    return {"gradient": gradient, "fit with errors": timed(lambda: converged(model)), "peak GB": peak_gb()}


def statsmodels(kind):
    from .peers import state_space

    data, model = getattr(synthetic, kind)()
    apart = converged(model).nll - state_space(kind, data)
    # In turns, since the machine's speed drifts.
    turns = [(timed(lambda: converged(model)), timed(lambda: state_space(kind, data))) for _ in range(15)]
    ours, theirs = np.median(turns, axis=0)
    return {"repeat": ours, "statsmodels": theirs, "times as fast": theirs / ours, "nll apart": apart}


def scaling(steps):
    model = synthetic.chain(int(steps))
    gradient = one_gradient(converged(model))[1]
    return {"gradient": gradient, "fit with errors": timed(lambda: converged(model).states), "peak GB": peak_gb()}


def forecasts(steps):
    from assessments import age_structured

    lone = converged(DSEM("x0 -> x0, 1, a\nx0 -> x1, 1, b", synthetic.var()[0][["x0", "x1"]]))
    stock = converged(age_structured.Assessment(age_structured.synthetic()[0]))
    return {
        name + ", 100 draws" * bool(draws): timed(lambda one=one, n=draws: sceam.forecast(one, int(steps), draws=n), 3)
        for name, one in (("two variables", lone), ("age-structured", stock))
        for draws in (0, 100)
    }


if __name__ == "__main__":
    print(json.dumps({name: float(value) for name, value in globals()[sys.argv[1]](*sys.argv[2:]).items()}))
