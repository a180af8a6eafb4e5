"""A simulation check of the Laplace approximation.

Over data simulated from the model, the gradient of the true marginal likelihood has mean zero at the true
parameters. The mean of the approximation's gradient therefore measures the bias that it brings.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

from .._arguments import check_count, check_product
from .._errors import InputError, listed
from .._limits import MOST_REPLICATES
from ..compiler._tracing import trace
from ..coupling._coupled import Coupled
from ..coupling._population import nudged
from ..fitting._at_estimates import has_errors
from ..fitting._fit_arguments import check_fit
from ..fitting._result import Fit
from ..laplace.marginal._choice import evaluate
from ..laplace.terms._parameter_table import Free
from ..running._run_many import check_running, run_many
from ..simulation._drawing import Simulator
from ._result import Diagnostic, verdict_on

_SIGNIFICANCE = 0.01  # for all parameters together
_MATERIAL = 0.25  # standard errors. A bias of this size takes the coverage of a 95% interval to 94.3%
_MOST_LOST = 0.05


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LaplaceCheck(Diagnostic):
    """The result of `sceam.laplace_check`.

    Attributes:
        table: By parameter: estimate, std_error, `bias`, `relative_bias` in standard errors with its Monte Carlo
            error `mc_error`, and a `p_value` that is adjusted for the number of parameters.
        verdict: "no bias found", "small bias", "biased" or "inconclusive".
    """

    _kind = "Laplace check"

    verdict: str

    def _shown(self) -> pd.DataFrame:
        return self._table.sort_values(
            ["p_value", "relative_bias"], key=lambda c: c if c.name == "p_value" else -c.abs()
        )


@dataclasses.dataclass(frozen=True)
class _Gradient:
    simulator: Simulator
    seed: int
    free: Free

    def __call__(self, number: int) -> Free:
        return evaluate(self.simulator.draw(self.seed, number).model._problem, self.free).gradient


def _of_priors(fit: Fit) -> Free:
    """The gradient of the priors and penalties, which no simulation averages out."""
    model, table, random = fit.model, fit.model._table, fit.random_effects
    own = model._population.penalties if isinstance(model, Coupled) else []
    names = [name for name in fit.components.index if name.startswith("prior[") or name in own]
    if not names:
        return np.zeros(table.free.size)

    def priors(values: Any, random: Any) -> dict[str, Any]:
        components = model._components(table.unflatten(values), random)
        return {name: components[name] for name in names}

    values = np.array(fit._estimate.values)
    code = trace(priors, values, random)
    before, after = code.plainly(values, random), code.plainly(values, jax.tree.map(nudged, random))
    if tied := [name for name in own if before[name] != after[name]]:
        raise InputError(
            f"The Prior {listed(tied)} is a density of random effects, which cannot be drawn afresh from it, and the "
            "check needs such draws. Declare them as a Process, or give the random Parameter its `prior`."
        )
    gradient = jax.grad(lambda values: sum(code(values, random).values(), jnp.zeros(())))
    return table.collect(np.nan_to_num(trace(gradient, values).plainly(values)))


def _judge(table: pd.DataFrame, used: int, replicates: int) -> tuple[str, str]:
    if used < (1 - _MOST_LOST) * replicates or table["bias"].isna().any():
        return "inconclusive", (
            f"{replicates - used} of {replicates} simulated data sets have no mode or no finite gradient at the "
            "estimates, and the rest are no fair sample. Look at sceam.simulate(fit) for states that explode."
        )
    found = table[table["p_value"] < _SIGNIFICANCE].sort_values("relative_bias", key=np.abs, ascending=False)
    names = listed((f"{name} ({size:+.2f})" for name, size in found["relative_bias"].items()), 5)
    if (found["relative_bias"].abs() >= _MATERIAL).any():
        return "biased", (
            f"The gradient does not average to zero over {used} simulated data sets. The bias in standard errors is "
            f"largest for {names}. The approximation is poor where a random effect has few data that are far from "
            "normal, such as presences or small counts; a likelihood that is not quite the distribution simulated "
            "has the same effect. Measure what it does to your results with sceam.self_test."
        )
    if len(found):
        return "small bias", (
            f"A bias shows over {used} simulated data sets, for {names}, but it is below {_MATERIAL} standard errors "
            "and hardly changes an interval."
        )
    missed = table["mc_error"].median() * stats.t.isf(_SIGNIFICANCE / 2 / len(table), used - 1)
    return "no bias found", (
        f"Over {used} simulated data sets the gradient averages to zero within chance, as that of an exact likelihood "
        f"would. For a typical parameter, a bias below about {missed:.2f} standard errors could go unseen; four "
        "times the replicates halve that."
    )


def laplace_check(
    fit: Fit, replicates: int = 200, *, seed: int, workers: int = 1, executor: Any = None, progress: bool | None = None
) -> LaplaceCheck:
    """Check by simulation whether the Laplace approximation biases the estimates, like TMB's `checkConsistency`.

    Each replicate draws new states and data at the estimates and takes one gradient, without refitting. The fit's
    covariance turns their mean into a bias. The pull of priors and penalties is left out.

    Args:
        fit: The result of `sceam.fit`.
        replicates: How many data sets to simulate.
        seed: A whole number from 0. The data are those of `sceam.simulate` with that seed.
        workers: The number of local processes. With 1, everything runs in the calling process.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use in place of `workers`.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        sceam.laplace_check(fit, seed=1).verdict
    """
    check_fit(fit, "laplace_check")
    replicates, seed = check_count("replicates", replicates, 20, MOST_REPLICATES), check_count("seed", seed, 0)
    check_product(replicates=replicates, parameters=fit.n_fixed)
    check_running(workers, executor, progress=progress)
    simulator, estimate, free = Simulator(fit), fit._estimate, fit.model._table.free
    if not has_errors(fit) or not estimate.root.any():
        raise InputError("laplace_check measures bias in standard errors, so it needs a converged fit that has them.")
    priors, task = _of_priors(fit), _Gradient(simulator, seed, estimate.values[free])
    outcomes = run_many(
        task, range(replicates), workers=workers, executor=executor, identity={"study": "Laplace"}, progress=progress
    )
    gradients = [value for value, _ in outcomes.values() if value is not None and np.isfinite(value).all()]
    if len(gradients) < 2 and (failures := [failure for _, failure in outcomes.values() if failure]):
        raise InputError(f"The fit cannot be simulated. {failures[0]}")

    covariance = fit.covariance
    biases = pd.DataFrame(np.reshape(gradients, (-1, free.size)) - priors, columns=covariance.index) @ -covariance
    table = fit.parameters.loc[covariance.index, ["estimate", "std_error"]].dropna().rename_axis("name")
    table["bias"] = biases.mean()
    table["relative_bias"], table["mc_error"] = table["bias"] / table["std_error"], biases.sem() / table["std_error"]
    # By symmetry a variance at zero has no gradient in any replicate, and its ratio would be one of rounding errors.
    t = table["relative_bias"].abs() / table["mc_error"].clip(lower=1e-4)
    table["p_value"] = np.minimum(2 * len(table) * stats.t.sf(t, max(len(gradients) - 1, 1)), 1.0)
    verdict, reason = _judge(table, len(gradients), replicates)
    return LaplaceCheck(verdict_on(fit, f"{verdict.upper()}. {reason}"), table, verdict, _labels=fit._labels)
