"""The example scripts, in small and on synthetic data."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from .conftest import ROOT


def experiment(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))["experiment"]


def test_a_dsem_beats_least_squares_with_half_the_wolves_missing():
    rng, logs = np.random.default_rng(0), np.zeros((61, 2))
    for t in range(1, 61):
        logs[t] = np.array([[0.8, 0.1], [-0.2, 0.8]]) @ logs[t - 1] + rng.normal(0, 0.2, 2)
    table, converged = experiment("wolf_moose")(pd.DataFrame(logs, columns=["wolves", "moose"]), 25)
    assert converged >= 23
    assert table["RMSE, dsem"].sum() < table["RMSE, least squares"].sum()


def test_a_varying_slope_is_recovered_and_shrinks_with_noise():
    table = experiment("random_slope")(6, noises=(0.2, 1.0))
    assert table.loc[0.2, "RMSE, varying"] < table.loc[0.2, "RMSE, constant"] / 2
    assert table.loc[1.0, "swing recovered"] < table.loc[0.2, "swing recovered"] < 1.1


def test_both_lotka_volterra_models_find_the_rates():
    rng, logs = np.random.default_rng(0), [np.array([0.7, 0.0])]

    def growth(_, now):
        return [0.3 - 0.3 * np.exp(now[1]), 0.2 * np.exp(now[0]) - 0.2]

    for _ in range(59):
        logs.append(integrate.solve_ivp(growth, (0, 1), logs[-1], rtol=1e-8).y[:, -1] + rng.normal(0, 0.03, 2))
    table, (prey, predator) = experiment("lotka_volterra")(pd.DataFrame(logs)), np.exp(np.mean(logs, axis=0))
    truth = np.array([0.3, 0.3 * predator, 0.2 * prey, 0.2])
    assert (np.abs(table["ode", "estimate"] - truth) < 3 * table["ode", "std_error"]).all()
    # One Euler step and a cubic stand in for the exact dynamics.
    np.testing.assert_allclose(table["dsem", "estimate"], truth, rtol=0.15)


@pytest.mark.slow
def test_the_closed_loop_of_pollock_runs_on_a_synthetic_stock(tmp_path):
    studies = experiment("pollock_mse")(None, tmp_path, replicates=2, years=2)
    assert all(study.converged for study in studies.values()) and "SYNTHETIC" in str(studies["warming"])
    assert (tmp_path / "today.html").exists()
