"""Lotka-Volterra dynamics by a moderated DSEM, against a state-space ODE (Thorson & Kristensen, case 2).

    python docs/examples/lotka_volterra.py DATA.csv [--prey logX] [--predator logY]

DATA.csv holds a time column and the log abundances of prey and predator, such as the Hudson Bay hare and lynx
pelts or Veilleux's Paramecium and Didinium. As in the paper, a tenth of the values are dropped at random.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sceam
from sceam.distributions import Normal

RATES = ["alpha", "beta", "gamma", "delta"]


def exponential(name):
    """Arrows that make `name` the cubic Taylor series of exp(log_name), less its constant 1."""
    return f"""
        log_{name} -> {name}_2, 0, log_{name}
        {name}_2 -> {name}_3, 0, log_{name}
        log_{name} -> {name}, 0, NA, 1
        {name}_2 -> {name}, 0, NA, {1 / 2}
        {name}_3 -> {name}, 0, NA, {1 / 6}
        {name} <-> {name}, 0, NA, 0
        {name}_2 <-> {name}_2, 0, NA, 0
        {name}_3 <-> {name}_3, 0, NA, 0
    """


# One Euler step. `one` is 1 at every time, and carries the intercepts.
GRAPH = f"""
    log_x -> log_x, 1, NA, 1
    log_y -> log_y, 1, NA, 1
    one -> log_x, 1, alpha
    y -> log_x, 1, minus_beta, -0.1
    x -> log_y, 1, gamma, 0.1
    one -> log_y, 1, minus_delta
    one -> x, 0, NA, 1
    one -> y, 0, NA, 1
    one -> one, 1, NA, 1
    one <-> one, 0, NA, 0
    {exponential("x")}
    {exponential("y")}
"""


def by_dsem(data):
    latent = ["one", "x", "x_2", "x_3", "y", "y_2", "y_3"]
    settings = {"estimate_mu": False, "estimate_delta0": [*data, "one"], "bounds": {"delta0[one]": (1, 1)}}
    fit = sceam.fit(sceam.DSEM(GRAPH, data, latent=latent, **settings))
    table = fit.parameters.loc[["alpha", "minus_beta", "gamma", "minus_delta"], ["estimate", "std_error"]]
    return table.assign(estimate=table["estimate"] * [1, -1, 1, -1]).set_axis(RATES)


def one_step(logs, rates, substeps=4):
    """Integrate the ODE over one unit of time, by the classical Runge-Kutta rule."""
    alpha, beta, gamma, delta = rates

    def growth(logs):
        return jnp.stack([alpha - beta * jnp.exp(logs[:, 1]), gamma * jnp.exp(logs[:, 0]) - delta], axis=1)

    def substep(_, logs, h=1 / substeps):
        k1 = growth(logs)
        k2 = growth(logs + h * k1 / 2)
        k3 = growth(logs + h * k2 / 2)
        return logs + h * (k1 + 2 * k2 + 2 * k3 + growth(logs + h * k3)) / 6

    return jax.lax.fori_loop(0, substeps, substep, logs)


def by_ode(data):
    """The same process errors around the exact dynamics. The gaps are the random effects."""
    gaps = data.isna().to_numpy()
    filled = data.interpolate().to_numpy()

    def joint_nll(params, missing):
        logs = jnp.asarray(filled).at[gaps].set(missing)
        return -Normal(one_step(logs[:-1], params["rates"]), jnp.exp(params["log_sd"])).log_prob(logs[1:]).sum()

    fit = sceam.fit(sceam.Model(joint_nll, {"rates": np.full(4, 0.3), "log_sd": np.full(2, -1.0)}, filled[gaps]))
    return fit.parameters.filter(like="rates", axis=0)[["estimate", "std_error"]].set_axis(RATES)


def experiment(logs, seed=1):
    """Both sets of rates, for abundances relative to their geometric means."""
    data = (logs - logs.mean()).set_axis(["log_x", "log_y"], axis=1)
    dropped = np.random.default_rng(seed).random(data.shape) < 0.1
    dropped[0] = False  # both models start from the first observation
    return pd.concat({"dsem": by_dsem(data.mask(dropped)), "ode": by_ode(data.mask(dropped))}, axis=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--prey", default="logX")
    parser.add_argument("--predator", default="logY")
    options = parser.parse_args()
    print(experiment(sceam.read_series(options.data)[[options.prey, options.predator]]).round(3).to_string())
