"""Fits against R's dsem 3.0.0, from default starting values."""

import json

import numpy as np
import pandas as pd
import pytest

import sceam

from ..dsem_cases import load

# The two *_variance_cov cases record a fault in R, and "equations" has no fit.
CASES = """
    arma bering_sea bernoulli_cloglog bernoulli_logit covariance covariance_full dfa diagonal_variance didinium
    didinium_exact dsep_complete dsep_lagged gamma gaussian gaussian_fixed_sd hare_lynx hare_lynx_exact isle_royale
    isle_royale_ml klein lognormal loop marginal_variance msv pdo_departure_bay pdo_departure_bay_reml poisson
    sea_otter stepwise tweedie
""".split()  # noqa: SIM905


def assert_close(ours, estimates, errors, check_errors=True):
    """Estimates within 1% of their standard error, and standard errors within 1%."""
    estimates, errors = np.asarray(estimates, dtype=float), np.nan_to_num(np.asarray(errors, dtype=float))
    assert np.all(np.abs(ours["estimate"].to_numpy() - estimates) <= 0.01 * errors + 1e-9)
    if check_errors:
        np.testing.assert_allclose(ours["std_error"].fillna(0), errors, rtol=0.01, atol=1e-8)


def with_our_signs(paths):
    """R leaves the sign of each row of Gamma as it falls."""
    ends = paths["path"].str.split(" <-> ")
    flipped = {end[1] for end, value in zip(ends, paths["estimate"], strict=True) if end[1:] == end[:1] and value < 0}
    return paths["estimate"] * [-1 if end[-1] in flipped else 1 for end in ends]


@pytest.mark.parametrize("name", CASES)
def test_case(reference, name):
    case, dsem = load(reference, name)
    fit, expected = sceam.fit(dsem), case["expected"]
    assert fit.converged and fit.n_fixed == expected["n_fixed"]
    assert fit.nll == pytest.approx(expected["nll"], abs=1e-4)

    paths, table = pd.DataFrame(expected["paths"]), fit.parameters
    assert fit.paths["path"].tolist() == paths["path"].tolist()
    compared = fit.paths["estimate"].notna().to_numpy()
    coarse = np.zeros(len(paths), dtype=bool)
    if name == "sea_otter":
        # R differences its gradient with a step of 0.001, too coarse for an sd below 0.015. See the next test.
        coarse = (paths["path"].str.contains("<->") & (paths["estimate"].abs() < 0.015)).to_numpy()
    for rows, check_errors in ((compared & ~coarse, True), (coarse, False)):
        assert_close(fit.paths[rows], with_our_signs(paths)[rows], paths["std_error"][rows], check_errors)
    for kind in ("mu", "delta0"):
        if errors := expected.get(f"{kind}_std_error"):
            names = [column for column in errors if errors[column]]
            assert_close(
                table.loc[[f"{kind}[{c}]" for c in names]],
                [expected[kind][c] for c in names],
                [errors[c] for c in names],
            )
    for column, values in (expected["dispersion"] or {}).items():
        ours = table.filter(regex=rf"^(sd|cv|dispersion|power)\[{column}\]", axis=0)
        assert_close(ours, np.atleast_1d(values), ours["std_error"])
    if "innovation_covariance" in expected:
        gamma = dsem._coefficients(fit.params, fit.random_effects, np).gamma
        np.testing.assert_allclose(gamma.T @ gamma, expected["innovation_covariance"], atol=1e-5)

    states = pd.read_csv(reference / "dsem" / name / "states.csv")
    assert fit.states["variable"].tolist() == states["variable"].tolist()
    assert_close(fit.states, states["estimate"], states["std_error"])


def test_rs_step_explains_its_errors_for_the_smallest_sea_otter_sds(reference):
    """A central difference of n / s - n s0^2 / s^3 with step h overstates the curvature by 4.5 (h / s0)^2."""
    case, dsem = load(reference, "sea_otter")
    ours, theirs = sceam.fit(dsem).paths, pd.DataFrame(case["expected"]["paths"])
    small = ours["path"].str.contains("<->") & (ours["estimate"] < 0.015)
    coarse = ours["std_error"] / np.sqrt(1 + 4.5 * (0.001 / ours["estimate"]) ** 2)
    assert small.any()
    np.testing.assert_allclose(coarse[small], theirs["std_error"][small], rtol=0.01)


def test_lake_washington_is_within_a_printed_standard_error(reference):
    case, dsem = load(reference, "lake_washington")
    fit = sceam.fit(dsem)
    published = pd.DataFrame(case["published"]).set_index("name")
    ours = fit.parameters.loc[published.index]
    assert fit.converged
    assert (
        (
            ours["estimate"]
            - published["estimate"].abs().where(published.index.str.startswith("V["), published["estimate"])
        ).abs()
        < published["std_error"]
    ).all()


def test_every_case_is_covered(reference):
    present = {path.parent.name for path in (reference / "dsem").glob("*/case.json") if json.loads(path.read_text())}
    assert present - set(CASES) == {
        "diagonal_variance_cov",
        "marginal_variance_cov",
        "equations",
        "lake_washington",
    }
