"""Synthetic series for the benchmarks, and their models."""

import numpy as np
import pandas as pd

import sceam


def _gapped(values, share, rng):
    table = pd.DataFrame(values, columns=[f"x{number}" for number in range(values.shape[1])])
    return table.mask(rng.random(table.shape) < share)


def _chain(steps, size, rng):
    """Autoregressions, each of which also follows the one before."""
    states = np.zeros((steps + 1, size))
    for t in range(1, len(states)):
        states[t] = 0.5 * states[t - 1] + 0.3 * np.r_[0, states[t - 1, :-1]] + rng.normal(size=size)
    return states[1:]


def chain(steps):
    """Ten variables, with noise and 30% gaps."""
    rng = np.random.default_rng(0)
    data = _gapped(_chain(steps, 10, rng) + rng.normal(0, 0.3, (steps, 10)), 0.3, rng)
    graph = [f"{name} -> {name}, 1, ar_{name}" for name in data] + [f"x{n} -> x{n + 1}, 1, b{n}" for n in range(9)]
    return sceam.DSEM("\n".join(graph), data, family=sceam.Normal(sd=0.3))


def var():
    """A stationary VAR(1) of four variables with correlated innovations: 200 times, 20% gaps."""
    rng = np.random.default_rng(1)
    data = _gapped(_chain(200, 4, rng) + 1.0, 0.2, rng)
    graph = "\n".join(f"{source} -> {target}, 1, {source}_{target}" for source in data for target in data)
    return data, sceam.DSEM(graph, data, covs=", ".join(data), stationary=True)


def factor():
    """Six series that share one stationary factor: 200 times, 20% gaps."""
    rng = np.random.default_rng(2)
    data = _gapped(_chain(200, 1, rng) * np.linspace(0.5, 1.5, 6) + rng.normal(0, 0.7, (200, 6)), 0.2, rng)
    graph = ["f -> f, 1, rho", "f <-> f, 0, NA, 1", *(f"f -> {name}, 0, load_{name}, 0.5" for name in data)]
    return data, sceam.DSEM("\n".join(graph), data, latent=["f"], estimate_mu=[], stationary=True)


def many_indicators(graph, indicators, count):
    """A graph and its indicators, with synthetic ones added up to `count`.

    Each new one is an autoregression with 30% gaps that follows the one before, and the last leads to recruitment,
    so the graph does not fall into separate parts.
    """
    rng, added = np.random.default_rng(3), count - indicators.shape[1]
    new = _gapped(_chain(len(indicators), added, rng), 0.3, rng).set_index(indicators.index)
    arrows = [f"{name} -> {name}, 1, ar_{name}" for name in new]
    arrows += [
        f"{source} -> {target}, 1, from_{source}"
        for source, target in zip(new, [*new.columns[1:], "recdev"], strict=True)
    ]
    return "\n".join([graph, *arrows]), indicators.join(new)
