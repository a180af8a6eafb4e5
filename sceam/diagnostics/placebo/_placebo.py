"""The placebo test: a randomisation test of a link, given the assessment's own data.

Those data stay as they are, with whatever the model gets wrong about them. So what any covariate would gain from such
a flaw, the made-up ones gain too.
"""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import check_count
from ..._errors import ConvergenceWarning, InputError, listed
from ..._limits import MOST_REPLICATES
from ...coupling._coupled import Coupled
from ...dsem._coefficients import coefficients_at
from ...dsem._dsem import DSEM
from ...fitting._at_estimates import estimates, point_of, problem_of
from ...fitting._fit import fit_quietly
from ...fitting._fit_arguments import check_fit, fitted_dsem
from ...fitting._result import Fit
from ...fitting._variants import SAME_NLL, with_dsem
from ...laplace._model import BaseModel
from ...laplace._state_draws import StateSampler
from ...running._fingerprint import fingerprint
from ...running._run_many import StorePath, check_running, run_many
from ...simulation._dsem_draws import Generator
from .._result import Diagnostic, verdict_on
from ._graphs import bearing_on, lifelike, without_bearing

_OTHER_OPTIMUM = 0.01


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Placebo(Diagnostic):
    """The result of `sceam.placebo`.

    Attributes:
        table: By replicate: its gain, converged and message.
        gain: How much lower the nll is with the real covariates' paths than without.
        p_value: The share of gains that are as large, counting the real one and leaving out the refits that failed.
        n_failed: The number of those.
        paths: The paths that were tested.
    """

    _kind = "placebo"

    gain: float
    p_value: float
    n_failed: int
    paths: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether the fit and every replicate did."""
        return not self.n_failed and not np.isnan(self.p_value)

    def __repr__(self) -> str:
        return self.message


def _refit(model: BaseModel, start: Fit) -> Fit:
    result = fit_quietly(model, False, start)
    return result if result.converged else fit_quietly(model, False)


def _better(fit: Fit, start: Fit) -> Fit:
    """The fit, or a search from exactly these estimates if that ends lower."""
    exactly = dataclasses.replace(start._estimate, verdict=start._estimate.verdict.unremarked())
    other = fit_quietly(fit.model, False, Fit(start.model, exactly))
    return other if other.converged and other.nll < fit.nll else fit


@dataclasses.dataclass(frozen=True)
class _Gain:
    """The same searches for the real covariates and the made-up ones. None starts from the real paths' estimates."""

    fit: Fit
    null: Fit

    def __call__(self, data: pd.DataFrame) -> tuple[float, Fit, str]:
        """The gain, the fit with the paths, and why either search failed."""
        cut, whole = (fitted_dsem(one, "placebo")._replace(data=data) for one in (self.null, self.fit))
        without = _refit(with_dsem(self.null.model, cut), self.null)
        model = with_dsem(self.fit.model, whole)
        linked = _refit(model, start := self._start(model, without))
        if linked.nll > without.nll or linked._estimate.verdict.dead_ends != without._estimate.verdict.dead_ends:
            # With a variance at zero in one fit alone, the gain may be that of another optimum. Each tries the other's.
            linked, without = _better(linked, start), _better(without, linked)
        # The null has no term for a prior on a path that it lacks.
        own = [f"prior[{name}]" for name in whole._priors if name not in cut._priors]
        gain = without.nll - linked.nll + (float(linked.components[own].sum()) if own else 0.0)
        return gain, linked, problem_of(without) or problem_of(linked)

    def _start(self, model: BaseModel, without: Fit) -> Fit:
        """The null's estimates, and the declared starts of the rest. The real fit lends its curvature, for speed."""
        table, known = model._table, dict(zip(without._estimate.labels, without._estimate.values, strict=True))
        values = np.array([known.get(*pair) for pair in zip(table.labels, table.first, strict=True)])
        real = self.fit._estimate
        start = dataclasses.replace(without._estimate, labels=table.labels, values=values)
        return Fit(model, dataclasses.replace(start, names=real.names, curvature=real.curvature))


@dataclasses.dataclass(frozen=True)
class _Replicate:
    gain: _Gain
    source: Fit  # of the graph that the covariates are drawn from
    linked: tuple[str, ...]
    seed: int

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _sampler(self) -> StateSampler:
        return StateSampler(point_of(self.source))

    def covariates(self, number: int) -> pd.DataFrame:
        """A column that the stock causes is drawn given the stock, and so measures it as well as the real one does."""
        dsem = fitted_dsem(self.source, "placebo")
        of_stock, rng = map(np.random.default_rng, np.random.SeedSequence(self.seed, spawn_key=(number,)).spawn(2))
        generator, coefficients = Generator(dsem), coefficients_at(dsem, estimates(self.source))
        kept, given = np.isin(dsem.variables, self.linked), None
        if any(a.target not in self.linked and {a.source, a.moderator} & {*self.linked} for a in dsem._graph.paths):
            given = np.where(kept, self._sampler.draw(of_stock)[dsem._layout.cells], np.nan)
        states = generator.states(coefficients, rng, given)
        drawn = generator.data(coefficients, states, ~np.isnan(dsem._values) & ~kept, rng)
        return pd.DataFrame(np.where(kept, dsem._values, drawn), index=dsem.times, columns=list(dsem.variables))

    @np.errstate(all="ignore")
    def __call__(self, number: int) -> dict[str, Any]:
        gain, _, problem = self.gain(self.covariates(number))
        return {"gain": np.nan if problem else gain, "converged": not problem, "message": problem}


def has_link(fit: Fit) -> bool:
    """Whether there is a path to test."""
    model = fit.model
    return bool(isinstance(model, Coupled) and model.dsem and bearing_on(model.dsem, {*model.links.values()}))


def _checked(fit: Fit) -> tuple[DSEM, tuple[str, ...]]:
    model = fit.model
    if not (isinstance(model, Coupled) and model.dsem and model.links):
        raise InputError("placebo tests a link, so it needs a fit of sceam.couple(assessment, dsem, links).")
    dsem, linked = model.dsem, tuple(dict.fromkeys(model.links.values()))
    if not bearing_on(dsem, linked):
        raise InputError(
            f"No path leads from a covariate into {listed(linked)}, so there is nothing to test. If a covariate is "
            "itself linked, link a latent column instead and give it a path, as in `sst -> effect, 0, b`."
        )
    if dsem.data.drop(columns=list(linked)).isna().all(axis=None):
        raise InputError(f"No column but {listed(linked)} has data, so there is no covariate to make up. Add one.")
    return dsem, linked


def _prepared(fit: Fit, seed: int) -> tuple[_Replicate, list[str]]:
    """The task, and what the reader must know of it."""
    (dsem, linked), notes = _checked(fit), []
    cut = without_bearing(dsem, linked)
    null = _refit(with_dsem(fit.model, cut), fit)
    if not null.converged:
        raise InputError(
            f"The fit without the paths into {listed(linked)} has not converged, so there is no gain to measure. "
            f"Fit that graph on its own first. {problem_of(null)}"
        )
    drivers = {name for arrow in bearing_on(dsem, linked) for name in (arrow.source, arrow.target, arrow.moderator)}
    fuller = lifelike(cut, linked, set(filter(None, drivers)))
    source = null if fuller is cut else _refit(with_dsem(fit.model, fuller), null)
    if not source.converged:
        source = null
        notes.append("The made-up covariates have only the persistence in the graph, as a fit with more failed.")
    if measured := [name for name in linked if dsem.data[name].count()]:
        notes.append(f"The data of {listed(measured)} count as the stock's own, and were kept.")
    return _Replicate(_Gain(fit, null), source, linked, seed), notes


def placebo(
    fit: Fit,
    replicates: int = 200,
    *,
    seed: int,
    workers: int = 1,
    executor: Any = None,
    store: StorePath | None = None,
    progress: bool | None = None,
) -> Placebo:
    """Test a link by refitting with made-up covariates that have no bearing on the stock.

    The gain is the fall in the nll when the paths into the linked columns are added to the graph. The made-up
    covariates have the real ones' gaps, persistence and relations to each other. The assessment's data stay as they
    are. The p-value does not allow for any search among graphs or covariates that led to this one.

    Args:
        fit: Of a coupled model.
        replicates: How many sets of covariates. The p-value cannot be below 1 / (replicates + 1).
        seed: A whole number from 0. Each replicate depends only on it and on its own number.
        workers: The number of local processes. With 1, everything runs in the calling process.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use in place of `workers`.
        store: A file that receives each result as it arrives, so that an interrupted run can resume.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        sceam.placebo(fit, replicates=200, seed=1).p_value
    """
    check_fit(fit, "placebo")
    replicates, seed = check_count("replicates", replicates, 1, MOST_REPLICATES), check_count("seed", seed, 0)
    check_running(workers, executor, store, progress)
    task, notes = _prepared(fit, seed)
    dsem = fitted_dsem(fit, "placebo")
    gain, again, problem = task.gain(dsem.data)
    if problem:
        raise InputError(f"The real covariates cannot be refitted, so there is no gain to measure. {problem}")
    if abs(again.nll - fit.nll) > _OTHER_OPTIMUM:
        notes.append(
            f"Searched as the made-up ones are, the real covariates reach an nll of {again.nll:.2f}, where the fit has "
            f"{fit.nll:.2f}. The test uses the first, to be fair. See sceam.jitter."
        )
    identity = {"study": "placebo", "seed": seed} | (fingerprint(fit) if store is not None else {})
    outcomes = run_many(
        task, range(replicates), workers=workers, executor=executor, store=store, identity=identity, progress=progress
    )
    rows = [value or {"gain": np.nan, "converged": False, "message": failure} for value, failure in outcomes.values()]
    table = pd.DataFrame(rows).rename_axis("replicate")
    gains = table["gain"][table["converged"]]
    reached, failed = int((gains >= gain - SAME_NLL).sum()), replicates - gains.size
    p_value = (1 + reached) / (1 + gains.size) if gains.size and fit.converged else np.nan
    paths = tuple(f"{arrow.path} (lag {arrow.lag})" for arrow in bearing_on(dsem, task.linked))
    lines = [
        f"The real covariates lower the nll by {gain:.2f}. Of {gains.size} made-up sets, {reached} gained as much: "
        f"p = {p_value:.3g}." + f" Their median gain is {gains.median():.2f}." * bool(gains.size),
        f"The paths tested are {listed(paths)}.",
    ]
    if failed:
        lines[:0] = [
            f"NOT CONVERGED: {failed} of {replicates} replicates, which are left out. Had they all gained as much, p "
            f"would be {(1 + reached + failed) / (1 + replicates):.3g}. The reasons are in .table['message']."
        ]
        warnings.warn(lines[0], ConvergenceWarning, stacklevel=2)
    return Placebo(verdict_on(fit, *lines, *notes), table, gain, p_value, failed, paths, _labels=fit._labels)
