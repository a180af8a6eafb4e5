"""The reference points of one stock under a `Basis`."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError, listed, suggest
from ..coupling._coupled import Coupled
from ..dsem._families import LINKS
from ..dsem._long_run import LongRun
from ._basis import Basis
from ._deviations import places
from ._programs import Programs, Quantities
from ._stock import Stock
from ._trial import recruiting_series

Points = Callable[..., Quantities]  # takes another `spr`, or none

_OTHERWISE = "Take the mean of the estimates instead: Basis('estimates')."


class Reference:
    """A basis, checked against a model and with its defaults filled in.

    Attributes:
        has_msy: Whether there are points by MSY. A recruitment that does not depend on the stock has none.
    """

    def __init__(self, basis: Basis, model: Coupled, programs: Programs) -> None:
        self.basis, self._shape, runner = basis, programs.shape, programs.runner
        shape, per_recruit = self._shape, bool(self._shape.recruitment)
        self.kind = basis.recruitment or ("estimates" if per_recruit and not shape.has_curve else "long_run")
        self.has_msy = not per_recruit or (shape.has_curve and self.kind != "estimates")
        self.target = basis.target or ("spr" if per_recruit else "msy")
        if not per_recruit and (self.target == "spr" or self.kind == "estimates"):
            raise InputError(
                "This model has no recruits, so its reference points are those of MSY, in the long run or in an "
                "environment. For points by SPR, give its Dynamics `per_recruit`."
            )
        if self.target == "msy" and not self.has_msy:
            raise InputError(
                "MSY needs a stock-recruit curve, and Basis('long_run') or an environment. Use target='spr'."
            )
        if per_recruit and not shape.has_recruits and self.kind != "estimates":
            raise InputError(f"This model's recruitment, such as a random walk, has no long run. {_OTHERWISE}")
        self._linked, self._held = places(runner, runner.linked), self._held_in(model)
        recruiting = recruiting_series(programs, programs.start) if per_recruit and self.kind != "estimates" else []
        self._recruiting = places(runner, recruiting).sum(0)
        self._long_run = None
        if model.dsem and runner.linked and self.kind != "estimates":
            self._long_run = LongRun(model.dsem, [model.links[name] for name in runner.linked], self._held)
            if not self._long_run.linear:
                raise InputError(f"A moderator bears on a linked column, whose long run is then unknown. {_OTHERWISE}")

    def _held_in(self, model: Coupled) -> list[str]:
        """The columns that an environment sets. That of some years sets all but the linked ones without data."""
        if self.kind != "environment":
            return []
        if not (dsem := model.dsem):
            raise InputError("An environment acts through a graph, and this model has none. Use sceam.couple.")
        if self.basis.given is None:
            seen = dsem.data.notna().any()
            return [name for name in dsem.variables if seen[name] or name not in model.links.values()]
        for name in self.basis.given:
            if name not in dsem.variables:
                raise InputError(f"`given` has {name!r}, which is no column. {suggest(name, dsem.variables)}")
        return list(self.basis.given)

    @property
    def reads_past_cells(self) -> bool:
        return self.kind == "environment" and self.basis.given is None

    def _cycle(self, stock: Stock) -> Float[np.ndarray, "time held"]:
        dsem, given = stock.model.dsem, self.basis.given
        assert dsem and stock.drawn.cells is not None
        if self.reads_past_cells:
            rows = stock.years[self.basis._rows(stock.years)] - dsem.times[0]
            return stock.drawn.cells[np.ix_(rows, [dsem.variables.index(name) for name in self._held])]
        if given is None:
            return np.zeros((1, 0))
        with np.errstate(all="ignore"):
            cycle = np.column_stack([LINKS[dsem._families[name].link].to_state(given[name]) for name in self._held])
        if len(wrong := np.array(self._held)[~np.isfinite(cycle).all(0)]):
            raise InputError(
                f"`given` has a value of {listed(wrong)} that its link cannot take. Give the data's units."
            )
        return cycle

    def _levels(self, stock: Stock) -> tuple[Float[np.ndarray, " linked"], float]:
        """Where the linked series stay, and the mean of what all deviations multiply recruitment by."""
        if self.kind == "estimates":
            return stock.linked[:, -self._shape.recent_years :].mean(1), np.nan
        noise, own = stock.noise, self._recruiting > 0
        means, gain = np.zeros((1, 0)), np.sum(noise.variances / 2 - noise.correction, where=own)
        recruiting = self._linked @ self._recruiting
        if self._long_run:
            covariance = self._long_run.covariance(stock.coefficients)
            means = self._long_run.means(stock.coefficients, self._cycle(stock)) + 0 * covariance.sum()
            gain += 0.0 if stock.calm else recruiting @ covariance @ recruiting / 2
        return means.mean(0), float(np.mean(np.exp(means @ recruiting + gain)))

    def check(self, stock: Stock) -> None:
        """Refuse a long run that the estimates do not have."""
        self.basis._rows(stock.years)
        levels, multiplier = self._levels(stock)
        if self.kind != "estimates" and not np.isfinite([*levels, multiplier]).all():
            raise InputError(
                "Recruitment, or a linked process, follows a random walk or explodes, and so has no long run. "
                + (_OTHERWISE if self._shape.recruitment else "Set its drivers: Basis('environment', years=10).")
            )

    def points(self, stock: Stock) -> Points:
        """They are worked out when first asked for."""
        return functools.cache(lambda spr=self.basis.spr: self._points(stock, spr))

    @np.errstate(all="ignore")
    def _points(self, stock: Stock, spr: float) -> Quantities:
        shape, basis, programs, (levels, multiplier) = self._shape, self.basis, stock.programs, self._levels(stock)
        deviations, inputs = levels @ self._linked, stock.past.inputs.copy()
        # The model's recent conditions then follow from the same levels, whatever their bias correction.
        held = np.repeat(levels + self._linked @ stock.noise.correction, programs.runner.years.size)
        inputs[: held.size] = held
        past, points, name = stock.past._replace(inputs=inputs), {}, shape.biomass
        if shape.recruitment:
            one = programs.by_spr(past, deviations, multiplier, spr)
            if self.kind == "estimates":
                one["r0"] = one["r"] = stock.series[shape.recruitment][basis._rows(stock.years)].mean()
            points = {shape.recruitment: one["r"], "b0": one["r0"] * one["unfished"], "f_spr": one["f"]}
            points |= {f"{name}_spr": one["r"] * one["spawners"], "yield_spr": one["r"] * one["catch"]}
        if self.has_msy:
            one = programs.by_msy(past, deviations, multiplier)
            points |= {"b0": one["b0"], "f_msy": one["f"], f"{name}_msy": one["biomass"], "msy": one["catch"]}
        target = basis.biomass_target or points[f"{name}_{self.target}"]
        points |= {"f_target": basis.f_target or points[f"f_{self.target}"], "biomass_target": target}
        return points | {"biomass_limit": basis.biomass_limit or basis.limit_share * target}

    def in_words(self, years: np.ndarray) -> str:
        basis, rows = self.basis, years[self.basis._rows(years)]
        what = "recruitment" if self._shape.recruitment else "production"
        if basis.given is not None:
            setting = listed(f"{name} at {mean:.4g}" for name, mean in pd.DataFrame(basis.given).mean().items())
            where = f"with {setting}" + f" on average over a cycle of {len(basis.given)} years" * (len(basis.given) > 1)
        else:
            where = f"in the environment of {rows[0]} to {rows[-1]}"
        first = (
            "The reference points rest on "
            + {
                "estimates": f"the mean estimated {what} of {rows[0]} to {rows[-1]}.",
                "long_run": f"the model's long-run mean {what}.",
                "environment": f"the model's long-run mean {what} {where}.",
            }[self.kind]
        )
        own = f"at {100 * basis.spr:g}% of unfished spawners per recruit" if self.target == "spr" else "at MSY"
        f, biomass, limit = (
            usual if given is None else f"set at {given:.6g}"
            for given, usual in (
                (basis.f_target, f"that {own}"),
                (basis.biomass_target, f"that {own}"),
                (basis.biomass_limit, f"{100 * basis.limit_share:g}% of the target biomass"),
            )
        )
        if basis.f_target is None and basis.biomass_target is None:
            return f"{first} The targets are the F and the biomass {own}. The limit is {limit}."
        return f"{first} The target F is {f}, and the target biomass is {biomass}. The limit is {limit}."
