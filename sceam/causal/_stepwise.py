"""Stepwise selection of arrows by AIC."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from .._arguments import as_list, check_flags
from .._errors import ConvergenceWarning, InputError
from ..coupling._coupled import Coupled
from ..dsem._dsem import DSEM
from ..dsem._graph import is_absent
from ..dsem.notation._arrows import Arrow, identity_of, read_lines, write
from ..dsem.notation._syntax import lines_of
from ..fitting._at_estimates import problem_of
from ..fitting._fit import fit_quietly
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..fitting._tables import dsem_of
from ..running._progress import counted
from ._padded_graphs import padded

Chosen = frozenset[int]

_TIE = 1e-6  # a smaller gain in AIC is the optimiser's noise


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection(Saveable):
    """The result of `sceam.stepwise`.

    Attributes:
        fit: The fit of the selected model.
        selected: The options that it includes.
    """

    _kind = "selection"

    fit: Fit
    selected: tuple[str, ...]
    _steps: pd.DataFrame

    @property
    def sem(self) -> str:
        """The selected graph."""
        return str(self.fit._inputs["graph"])

    @property
    def message(self) -> str:
        """What was selected, after any reason to distrust it."""
        failed = "" if self._steps["converged"].all() else "Candidates that failed were passed over."
        chosen = f"{len(self.selected)} of the options are in the selected graph, whose AIC is {self.fit.aic:.2f}."
        return "\n".join(filter(None, ["" if self.fit.converged else self.fit.message, failed, chosen]))

    @property
    def steps(self) -> pd.DataFrame:
        """Columns step, action, option, n_fixed, aic, delta_aic, converged, chosen, included, message."""
        return self._steps.copy()

    def __repr__(self) -> str:
        steps = self.steps
        steps[""] = steps["chosen"].map({True: "<- chosen", False: ""}).where(steps["converged"], "FAILED")
        steps["option"] = steps["option"].str.replace("\n", "; ")
        shown = steps[["step", "action", "option", "n_fixed", "aic", "delta_aic", ""]]
        parts = [] if self.fit.converged else [self.fit.message]
        parts += [shown.to_string(index=False, na_rep="", float_format="{:.2f}".format)]
        if not steps["converged"].all():
            parts += ["Candidates that failed were passed over. The reasons are in .steps['message']."]
        return "\n\n".join([*parts, f"Selected, with AIC {self.fit.aic:.2f}:\n{self.sem}"])


class _Trial(NamedTuple):
    fit: Fit | None  # None where the arrows make no valid model
    problem: str
    penalty: float = 0.0  # the part of the nll that is priors which not every candidate has

    @property
    def aic(self) -> float:
        return self.fit.aic - 2 * self.penalty if self.fit and not self.problem else math.nan


def stepwise(
    model: DSEM | Coupled,
    options: str | Iterable[str],
    *,
    std_errors: bool = True,
    progress: bool | None = None,
) -> Selection:
    """Add or drop one option at a time, whichever lowers the AIC most, until none does.

    A candidate that has not converged is shown, never chosen, and reported in a `ConvergenceWarning`. The
    p-values of the selected model ignore the search, and so are too small. The density of a prior on an option's
    own coefficient is left out of the AICs that are compared, since the candidates without it have no such term.

    Args:
        model: Where the search starts. Its arrows stay, except those that are also options.
        options: Arrow-lag lines. In one text each line is an option; in a list each entry is, and the lines of an entry
            come and go together.
        std_errors: False skips the Hessians. That is faster, but an unidentified candidate may be chosen.
        progress: Whether to show progress. By default a long search does so on a terminal.

    Example:
        search = sceam.stepwise(model, ["sst -> recdev, 1, direct", "prey -> prey, 1, rho"])
        search.selected
    """
    check_flags(std_errors=std_errors, progress=progress)
    dsem = dsem_of(model)
    if dsem is None:
        raise InputError(
            f"stepwise takes a DSEM or the result of couple(), not a {type(model).__name__}. For a fit, pass fit.model."
        )
    texts, groups = _read(options, dsem)
    kept, current = _split(dsem, texts, groups)
    optional = [arrow for group in groups for arrow in group]
    passing = {arrow.name for arrow in optional} - {arrow.name for arrow in kept}
    trials: dict[Chosen, _Trial] = {}

    def attempt(chosen: Chosen, start: Fit | None, spare: Sequence[Arrow]) -> _Trial:
        arrows = [*kept, *(arrow for place in sorted(chosen) for arrow in groups[place])]
        try:
            graph = _with_arrows(dsem, arrows, spare)
        except InputError as error:
            return _Trial(None, str(error))
        candidate = model._replace(dsem=graph) if isinstance(model, Coupled) else graph
        fit = fit_quietly(candidate, std_errors, start)
        if start and not fit.converged:
            fit = fit_quietly(candidate, std_errors)
        own = [f"prior[{name}]" for name in graph._priors if name in passing]
        return _Trial(fit, problem_of(fit), float(fit.components[own].sum()) if own else 0.0)

    rows = []
    trials[current] = attempt(current, None, optional)
    for step in itertools.count(1):
        now, best, least = trials[current], current, math.inf
        candidates = [current, *(current ^ {place} for place in range(len(groups)))]
        for chosen in counted(candidates, f"step {step}", progress):
            if chosen not in trials:
                trials[chosen] = attempt(chosen, None if now.problem else now.fit, optional)
            if trials[chosen].aic < least - _TIE:
                best, least = chosen, trials[chosen].aic
        for chosen, option in zip(candidates, ["", *texts], strict=True):
            trial = trials[chosen]
            rows.append(
                {
                    "step": step,
                    "action": "keep" if chosen == current else "add" if chosen > current else "drop",
                    "option": option,
                    "n_fixed": trial.fit.n_fixed if trial.fit else math.nan,
                    "aic": trial.aic,
                    "delta_aic": trial.aic - now.aic,
                    "converged": not trial.problem,
                    "chosen": chosen == best and not trial.problem,
                    "included": tuple(texts[place] for place in sorted(chosen)),
                    "message": trial.problem,
                }
            )
        if best == current:
            break
        current = best

    # The user's model should hold none of the padding.
    final = attempt(current, trials[current].fit, ()).fit
    assert final, "the start is a valid model, and so is any that converged"
    failed = sum(bool(trial.problem) for trial in trials.values())
    if failed or not final.converged:
        text = f"{failed} of {len(trials)} candidates failed and were passed over: see .steps['message']."
        warnings.warn(text if final.converged else f"{final.message}\n{text}", ConvergenceWarning, stacklevel=2)
    selected = tuple(texts[place] for place in sorted(current))
    return Selection(final, selected, pd.DataFrame(rows), _labels=final._labels)


def _read(options: str | Iterable[str], dsem: DSEM) -> tuple[list[str], list[tuple[Arrow, ...]]]:
    """The text and the arrows of each option."""
    if isinstance(options, str):
        options = [code for _, code in lines_of(options)]
    texts = as_list("options", options)
    if not texts or not all(isinstance(text, str) and list(lines_of(text)) for text in texts):
        raise InputError("Each option needs an arrow, as in options=['x -> y, 0, b', 'y -> y, 1, rho'].")
    # Reading them together refuses an arrow that is in two options.
    for arrow in read_lines(lines_of("\n".join(texts)), dsem.variables):
        if abs(arrow.lag) >= len(dsem.times):
            raise InputError(
                f"The option {arrow.path} has a lag of {arrow.lag}, but the data have only "
                f"{len(dsem.times)} time steps. Shorten it."
            )
    return [text.strip() for text in texts], [read_lines(lines_of(text), dsem.variables) for text in texts]


def _split(dsem: DSEM, texts: list[str], groups: list[tuple[Arrow, ...]]) -> tuple[list[Arrow], Chosen]:
    """The model's arrows that are not options, and the options that it starts with."""
    written = {identity_of(arrow): arrow for arrow in dsem._graph.arrows if arrow.line}

    def meaning(arrow: Arrow) -> tuple[object, ...]:
        return arrow.source, arrow.name, arrow.moderator, None if arrow.name else arrow.start

    included = set()
    for place, group in enumerate(groups):
        found = [written.pop(identity_of(arrow), None) for arrow in group]
        if all(old and meaning(old) == meaning(new) for old, new in zip(found, group, strict=True)):
            included.add(place)
        elif clashes := [old for old in found if old and (old.two_headed or not is_absent(old))]:
            raise InputError(
                f"The option {texts[place]!r} overlaps the model's {write(clashes)!r}. To start with the "
                "option, write all of it in the model in the same way; to start without, take it out."
            )
    return list(written.values()), frozenset(included)


def _with_arrows(dsem: DSEM, arrows: list[Arrow], spare: Sequence[Arrow]) -> DSEM:
    """The DSEM with other arrows. Priors and bounds leave with their parameters."""
    gone = {arrow.name for arrow in dsem._graph.arrows if arrow.line} - {arrow.name for arrow in arrows}
    settings = {
        key: {name: value for name, value in dsem._settings[key].items() if name not in gone}
        for key in ("priors", "bounds")
    }
    return dsem._replace(sem=padded(arrows, spare), **settings)
