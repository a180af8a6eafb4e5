"""Draws from a posterior, their tables, and the verdict on the chains."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import InputError, listed, suggest
from ..fitting import _tables
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..laplace.terms._parameter_table import Table

# The limits of Vehtari et al. (2021). Among hundreds of random effects some pass 1.01 by chance.
_R_HAT, _R_HAT_OF_EFFECTS, _EFFECTIVE_DRAWS = 1.01, 1.05, 400


def _summarised(draws: Float[np.ndarray, "chain draw ..."]) -> dict[str, Float[np.ndarray, " element"]]:
    pooled = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    lower, median, upper = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0)
    return {"mean": pooled.mean(0), "sd": pooled.std(0, ddof=1), "lower": lower, "median": median, "upper": upper}


class Layout(TypedDict):
    """Where everything lies among the draws, as plain data, so that the tables need no model."""

    names: list[str]  # of the estimated parameters. As in a fit, REML's means count among them
    places: Int[np.ndarray, " parameter"]  # theirs, among all that was sampled
    parameters: dict[str, Int[np.ndarray, "..."]]
    effects: dict[str, Int[np.ndarray, "..."]]
    effect_labels: list[str]
    means: list[str]


def layout_of(fit: Fit, random: Table) -> Layout:
    table, dsem = fit.model._table, _tables.dsem_of(fit.model)
    means = [name for name in (dsem._integrated if dsem else ()) if name in random.elements]
    return Layout(
        names=[*table.names, *means],
        places=np.array([*table.free, *(table.start.size + random.elements[name] for name in means)], dtype=int),
        parameters={name: np.asarray(at) for name, at in table.elements.items() if (table.slot[at] >= 0).any()},
        effects={name: np.asarray(at) for name, at in random.elements.items() if at.size},
        effect_labels=list(random.labels),
        means=means,
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Saveable):
    """The result of `sceam.mcmc`. In its tables, `lower` and `upper` enclose the central 95%."""

    _kind = "posterior"

    _fit: Fit
    _layout: Layout
    _draws: Mapping[str, Any]  # arrays whose first axes are chain and draw
    _r_hat: Float[np.ndarray, " sampled"]  # for the model's elements, and then for the random effects
    _effective: Float[np.ndarray, " sampled"]

    def _parameter_places(self) -> tuple[list[str], Int[np.ndarray, " parameter"]]:
        return self._layout["names"], self._layout["places"]

    @property
    def _derived_names(self) -> list[str]:
        return [name for name in self._fit.derived_names if name in self._draws["derived"]]

    def _of_parameters(self) -> Float[np.ndarray, "chain draw parameter"]:
        return np.concatenate([self._draws["values"], self._draws["effects"]], -1)[..., self._parameter_places()[1]]

    @property
    def divergences(self) -> int:
        return int(self._draws["statistics"]["diverging"].sum())

    def _problems(self) -> list[str]:
        (names, places), first = self._parameter_places(), self._draws["values"].shape[-1]
        unmixed = [*np.array(names)[~(self._r_hat[places] < _R_HAT)]]
        unmixed += [*np.array(self._layout["effect_labels"])[~(self._r_hat[first:] < _R_HAT_OF_EFFECTS)]]
        scarce = np.array(names)[~(self._effective[places] >= _EFFECTIVE_DRAWS)]
        problems = {
            f"{self.divergences} steps diverged, so part of the posterior was missed. Raise target_acceptance, or if "
            "a variance can be small, use laplace=True or give it a prior.": self.divergences,
            f"The chains disagree (R-hat) on {listed(unmixed)}. Take more draws, or add priors: a flat one can "
            "leave the posterior without a finite mass.": len(unmixed),
            f"There are fewer than {_EFFECTIVE_DRAWS} effective draws of {listed(scarce)}. Take more.": len(scarce),
        }
        return [text for text, found in problems.items() if found]

    @property
    def converged(self) -> bool:
        return not self._problems()

    @property
    def message(self) -> str:
        """The verdict on the chains, and what to try."""
        if problems := self._problems():
            return "\n".join(["NOT CONVERGED. Do not use these draws.", *problems])
        largest = self._r_hat[self._parameter_places()[1]].max(initial=1.0)
        return f"Converged: no step diverged, and the parameters' largest R-hat is {largest:.4f}."

    @property
    def parameters(self) -> pd.DataFrame:
        """Each estimated parameter's posterior, its r_hat and ess, and the Laplace fit's estimate and std_error."""
        names, places = self._parameter_places()
        checks = {"r_hat": self._r_hat[places], "ess": self._effective[places]}
        table = pd.DataFrame(_summarised(self._of_parameters()) | checks, index=pd.Index(names, name="name"))
        return table.join(self._fit.parameters[["estimate", "std_error"]])

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters, with a row for each chain and draw."""
        draws = self._of_parameters()
        index = pd.MultiIndex.from_product([range(size) for size in draws.shape[:2]], names=["chain", "draw"])
        return pd.DataFrame(draws.reshape(len(index), -1), index=index, columns=self._parameter_places()[0])

    @property
    def states(self) -> pd.DataFrame:
        """Each state of the DSEM, by time and variable. Empty without one, or with laplace=True."""
        series, states = self._fit._inputs.get("series"), self._draws["states"]
        if series is None or not states:
            return pd.DataFrame(columns=["time", "variable", *_summarised(np.zeros((1, 2, 1)))])
        parts = [{"time": series.index, "variable": name} | _summarised(states[name]) for name in series]
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)

    def derived(self, name: str) -> pd.DataFrame:
        """A derived quantity, indexed like `fit.derived(name)`. There are none with laplace=True."""
        if name not in self._draws["derived"]:
            raise InputError(f"There are no draws of {name!r}. {suggest(name, self._draws['derived'])}")
        return pd.DataFrame(_summarised(self._draws["derived"][name]), index=self._fit.derived(name).index)

    def to_arviz(self) -> Any:
        """Every draw in ArviZ's own container, for its plots and checks, and for `to_netcdf`.

        The group `posterior` has the parameters. `random_effects`, `states` and `derived` have the rest.
        """
        import arviz  # both come with the mcmc extra
        import xarray

        inputs, layout, draws = self._fit._inputs, self._layout, self._draws
        years = inputs.get("years", np.zeros(0))
        years = years[:1] + np.arange(years.size + inputs.get("forecast_years", 0))

        def group(arrays: Mapping[str, np.ndarray], first_axis: str = "", labels: Any = ()) -> Any:
            """The first axis after the draws is named and labelled, where its length fits."""
            variables = {}
            for name, array in arrays.items():
                axes = [f"{name}_dim_{axis}" for axis in range(array.ndim - 2)]
                axes[:1] = [first_axis] if array.shape[2:3] == (len(labels),) else axes[:1]
                variables[name.replace("/", "_")] = (("chain", "draw", *axes), array.copy())
            data = xarray.Dataset(variables, attrs={"message": self.message, "labels": str(self._fit._labels)})
            known = {axis: np.arange(size) for axis, size in data.sizes.items()}
            return data.assign_coords(known | ({first_axis: np.asarray(labels)} if first_axis in known else {}))

        parameters = {name: draws["values"][..., index] for name, index in layout["parameters"].items()}
        effects = {name: draws["effects"][..., index] for name, index in layout["effects"].items()}
        parameters |= {name: effects.pop(name) for name in layout["means"]}
        groups = {
            "posterior": group(parameters),
            "sample_stats": group(draws["statistics"]),
            "random_effects": group(effects, "year", years),
            "states": group(draws["states"], "time", inputs["series"].index if "series" in inputs else ()),
            "derived": group(draws["derived"], "year", years),
        }
        groups = {name: data for name, data in groups.items() if data.data_vars}
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups, warn_on_custom_groups=False)
        return xarray.DataTree.from_dict(groups)

    def __repr__(self) -> str:
        table = self.parameters[["mean", "sd", "lower", "upper", "r_hat", "ess"]]
        parts = [self.message, str(self._fit._labels), _tables.as_text(table[~_tables.in_long_vector(table.index)])]
        return "\n".join(filter(None, parts))
