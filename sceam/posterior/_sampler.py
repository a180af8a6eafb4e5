"""Posterior sampling by NUTS, started and preconditioned from a Laplace fit."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jaxtyping import Array, Float

from .._arguments import check_count, check_flags, check_product
from .._errors import ConvergenceWarning, InputError
from .._limits import MOST_DRAWS, MOST_PROCESSES
from ..compiler._interpreter import interpret
from ..compiler._options import safe_options
from ..fitting._at_estimates import has_errors
from ..fitting._fit_arguments import check_fit
from ..fitting._result import Fit
from ..fitting._tables import dsem_of
from ..laplace.uncertainty._compiler_check import agree
from ..laplace.uncertainty._verdict import MISCOMPILED
from ._draws import Posterior, layout_of
from ._whitening import Position, Whitening

_TRIES = 30  # at a start where the density is finite


def _blackjax() -> Any:
    try:
        import blackjax
    except ImportError as error:
        raise InputError('Sampling needs BlackJAX. In the clone of sceam, run: pip install ".[mcmc]"') from error
    return blackjax


def _chain(whitening: Whitening, draws: int, warmup: int, acceptance: float) -> Callable[..., Any]:
    """One compiled function, from a key and a start to a chain's positions and statistics."""
    blackjax = _blackjax()

    def run(key: Array, start: Position) -> tuple:
        first, second = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, whitening.log_density, target_acceptance_rate=acceptance, adaptation_info_fn=lambda *_: ()
        )
        (state, settings), _ = adaptation.run(first, start, warmup)
        sampler = blackjax.nuts(whitening.log_density, **settings)

        def step(state: Any, key: Array) -> tuple:
            state, info = sampler.step(key, state)
            statistics = {
                "lp": state.logdensity,
                "diverging": info.is_divergent,
                "energy": info.energy,
                "acceptance_rate": info.acceptance_rate,
                "tree_depth": info.num_trajectory_expansions,
            }
            return state, (state.position, statistics)

        return jax.lax.scan(step, state, jax.random.split(second, draws))[1]

    return jax.jit(run, compiler_options=safe_options())


def _starts(whitening: Whitening, chains: int, rng: np.random.Generator) -> Float[np.ndarray, "chain coordinate"]:
    """Draws from the Laplace fit, pulled in towards its centre where the density is not finite."""
    traced = jax.jit(jax.value_and_grad(whitening.log_density)).trace(np.zeros(whitening.size))
    density, starts = traced.lower().compile(safe_options()), []
    for _ in range(chains):
        tries = (0.7**shrunk * rng.standard_normal(whitening.size) for shrunk in range(_TRIES))
        starts.append(next((one for one in tries if np.isfinite(np.append(*density(one))).all()), None))
    if any(start is None for start in starts):
        raise InputError("The posterior density is not finite near the estimates. Try laplace=True, or add priors.")
    # The marginal likelihood's terms were checked by the fit, and its loops would take long in NumPy.
    if not whitening._integrated and not agree(list(density(starts[0])), interpret(traced.jaxpr, starts[0])):
        raise RuntimeError(MISCOMPILED)
    return np.array(starts)


def _quantities(whitening: Whitening, position: Position) -> dict[str, Any]:
    """All that is reported of one draw."""
    model, (params, effects, _) = whitening.model, whitening(position)
    result = {"values": model._table.flatten(params, jnp), "effects": whitening.random.flatten(effects, jnp)}
    if whitening._integrated:
        return result | {"states": {}, "derived": {}}
    dsem = dsem_of(model)
    return result | {"states": dsem.states(params, effects) if dsem else {}, "derived": model._derived(params, effects)}


def mcmc(
    fit: Fit,
    draws: int = 1000,
    *,
    seed: int,
    chains: int = 4,
    warmup: int = 1000,
    laplace: bool = False,
    target_acceptance: float = 0.8,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior with the No-U-Turn sampler. It needs the `mcmc` extra.

    A parameter without a prior gets a flat one between its bounds, on the scale on which it is declared, as in
    tmbstan. Chains that have not converged are still returned, after a `ConvergenceWarning`.

    Args:
        fit: A fit with standard errors, which give the chains their starts and their scales.
        draws: The draws to keep from each chain.
        seed: A whole number from 0, which makes the random draws repeatable.
        chains: How many chains to run, one after another.
        warmup: The steps in which each chain adapts. They are not kept.
        laplace: Sample the parameters alone, with the random effects integrated out by the Laplace approximation. A
            step is then slower, but a small variance makes no funnel.
        target_acceptance: Raise it towards 1 for smaller steps, which diverge less often.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        sceam.mcmc(fit, draws=1000, seed=1).parameters
    """
    check_fit(fit, "mcmc")
    draws, warmup = check_count("draws", draws, 10, MOST_DRAWS), check_count("warmup", warmup, 20, MOST_DRAWS)
    chains, seed = check_count("chains", chains, 1, MOST_PROCESSES), check_count("seed", seed, 0)
    check_flags(laplace=laplace, progress=progress)
    estimate = fit._estimate
    states = 0 if laplace else estimate.states.size + sum(value.size for value, _ in estimate.derived.values())
    check_product(chains=chains, draws=draws, values=estimate.values.size + states)
    if not isinstance(target_acceptance, numbers.Real) or not 0 < float(target_acceptance) < 1:
        raise InputError(f"`target_acceptance` lies between 0 and 1, such as 0.95, not {target_acceptance!r}.")
    if not (fit.converged and has_errors(fit)):
        raise InputError(
            "Sampling starts from a converged fit with standard errors. Fit with std_errors=True, and give a prior "
            f"to any parameter that the data do not determine.\n{fit.message}"
        )
    blackjax, whitening, rng = _blackjax(), Whitening(fit, bool(laplace)), np.random.default_rng(seed)
    if not whitening.size:
        raise InputError("There is nothing to sample: every parameter is fixed.")
    run, starts = _chain(whitening, draws, warmup, float(target_acceptance)), _starts(whitening, chains, rng)
    report = jax.jit(
        lambda rows: jax.lax.map(lambda row: _quantities(whitening, row), rows), compiler_options=safe_options()
    )

    results = []
    for start in tqdm.tqdm(starts, "chains", leave=False, disable=None if progress is None else not progress):
        positions, statistics = run(jax.random.key(rng.integers(2**63)), start)
        results.append(jax.device_get(report(positions) | {"statistics": statistics}))
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *results)
    sampled = np.concatenate([stacked["values"], stacked["effects"]], axis=-1)
    checks = jax.jit(lambda x: (blackjax.diagnostics.rhat(x), blackjax.diagnostics.ess_bulk(x)))(sampled)
    r_hat, effective = (np.atleast_1d(check) for check in checks)
    posterior = Posterior(fit, layout_of(fit, whitening.random), stacked, r_hat, effective, _labels=fit._labels)
    if not posterior.converged:
        warnings.warn(posterior.message, ConvergenceWarning, stacklevel=2)
    return posterior
