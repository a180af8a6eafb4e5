"""Which curve each fleet and index has in each year, and the selectivity that follows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

import sceam

from ._arrays import Arrays
from ._checks import is_number
from ._curves import ByAge, Curve, Selectivity, rough_fit

_OF_AGE = "selectivity_age"


class Curves:
    """The distinct curves of all fleets and indices.

    Attributes:
        curves: Each under the name with which its parameters begin.
        which: The place among them of each gear's curve in each year.
    """

    def __init__(self, arrays: Arrays, given: Sequence[Selectivity]) -> None:
        self._ages = arrays.ages
        self.curves: dict[str, Curve] = {}
        self.which = np.zeros((len(arrays.gears), arrays.years.size), dtype=int)
        for row, (name, selectivity) in enumerate(zip(arrays.gears, given, strict=True)):
            blocks = _blocks(name, selectivity, arrays.years)
            for first, curve in blocks.items():
                label = curve.shared or (name if len(blocks) == 1 else f"{name}_{first}")
                if self.curves.setdefault(label, curve) != curve:
                    raise sceam.InputError(
                        f"Two selectivity curves are called {label!r} but differ. Give both the same settings, or "
                        "another `shared` label."
                    )
                self.which[row, arrays.years >= first] = list(self.curves).index(label)
        self._covered = arrays.covered[: len(given)] | (np.arange(len(given)) < arrays.n_fleets)[:, None]
        self._declared = {
            label: curve._declare(label, self._ages, self._covered[(self.which == place).any(1)].any(0))
            for place, (label, curve) in enumerate(self.curves.items())
        }

    @property
    def unseen(self) -> Bool[np.ndarray, "gear year age"]:
        """Where selectivity is held at 0."""
        held = [curve._held if isinstance(curve, ByAge) else {} for curve in self.curves.values()]
        return np.array([[one.get(age) == 0 for age in self._ages] for one in held])[self.which]

    def _labels(self, row: int) -> list[str]:
        return [label for place, label in enumerate(self.curves) if place in self.which[row]]

    def free_keys(self, row: int) -> list[int | str]:
        """The ages and the other parameters that are estimated in any of a gear's curves."""
        keys = {key: 0 for label in self._labels(row) for key, one in self._declared[label].items() if not one.fixed}
        ages = [age for age in self._ages.tolist() if _key(age) in keys]
        return [*ages, *(key for key in keys if not key.startswith(_OF_AGE))]

    def parameters(self, varying: Sequence[Sequence[int | str]] = ()) -> dict[str, sceam.Parameter]:
        """Those that are `varying`, by gear, stay within the range of their logit."""
        declared = {f"{label}_{key}": one for label, own in self._declared.items() for key, one in own.items()}
        for label, key in (
            (label, _key(k)) for row, keys in enumerate(varying) for k in keys for label in self._labels(row)
        ):
            if (one := declared.get(f"{label}_{key}")) and not one.fixed:
                low, high = self.curves[label]._ranges(self._ages)[key]
                bounds: dict[str, Any] = {"lower": np.maximum(one.lower, low), "upper": np.minimum(one.upper, high)}
                declared[f"{label}_{key}"] = dataclasses.replace(one, **bounds)
        return declared

    def _values(self, params: Mapping[str, Array], label: str) -> dict[str, Array]:
        return {key: params[f"{label}_{key}"] for key in self._declared[label]}

    def _varied(
        self, params: Mapping[str, Array], label: str, deviations: Mapping[str, Array], shift: Float[Array, " year"]
    ) -> Float[Array, "year age"]:
        """In few operations, since all of these are differentiated three times."""
        curve, declared, ranges = self.curves[label], self._declared[label], self.curves[label]._ranges(self._ages)
        given = {_key(key): series for key, series in deviations.items()}
        moves = jnp.stack([0 * shift if one.fixed else given.get(key, 0 * shift) for key, one in declared.items()], 1)
        values = jnp.stack(list(self._values(params, label).values()))
        if isinstance(curve, ByAge):
            return _on_logit(values, moves + shift[:, None])
        low, high = np.transpose([ranges[key] for key in declared])
        a50, width, *falling = jnp.split(
            low + (high - low) * _on_logit((values - low) / (high - low), moves), len(low), 1
        )
        rising = jax.nn.sigmoid((self._ages - a50) / width + shift[:, None])
        if not falling:
            return rising / rising[:, -1:]
        both = rising * jax.nn.sigmoid((falling[0] - self._ages) / falling[1])
        return both / both.max(1, keepdims=True)

    def selectivity(
        self,
        params: Mapping[str, Array],
        which: Int[np.ndarray, "gear year"],
        shift: Float[Array, "gear year"],
        deviations: Mapping[int, Mapping[str, Float[Array, " year"]]],
    ) -> Float[Array, "gear year age"]:
        """`shift` is added to the logit of the rising limb, which for `ByAge` is the whole curve.

        The `deviations` of some gears are added to the logits of their curves' parameters.
        """
        limbs = [curve._limbs(self._values(params, label), self._ages) for label, curve in self.curves.items()]
        rising, falling = (np.eye(len(limbs))[which] @ jnp.stack(one) for one in zip(*limbs, strict=True))
        curves = _on_logit(rising, shift[..., None]) * falling
        scaled = np.array([not isinstance(curve, ByAge) for curve in self.curves.values()])[which, None]
        curves /= jnp.where(scaled, curves.max(-1, keepdims=True), 1.0)
        for row, own in deviations.items():
            for place in np.unique(which[row]):
                here = ((np.arange(len(which)) == row)[:, None] & (which == place))[..., None]
                curves = jnp.where(here, self._varied(params, list(self.curves)[place], own, shift[row]), curves)
        return curves * self._covered[:, None]

    def fitted_to(
        self, ratios: Float[np.ndarray, "gear year age"], declared: Mapping[str, sceam.Parameter]
    ) -> tuple[dict[str, Any], Float[np.ndarray, "gear year age"]]:
        """Rough parameters, and their selectivity, from the `ratios` of the fish seen to those alive in some years."""
        which, starts, curves = self.which[:, : ratios.shape[1]], dict[str, Any](), []
        shares = np.ma.masked_invalid(ratios * self._covered[:, None])
        shares = shares / shares.mean(-1)[..., None]
        for place, (label, curve) in enumerate(self.curves.items()):
            own = {key: declared[f"{label}_{key}"] for key in self._declared[label]}
            covered = self._covered[(self.which == place).any(1)].any(0)
            values, fitted = rough_fit(curve, own, self._ages, shares[which == place].mean(0).filled(np.nan), covered)
            starts |= {f"{label}_{key}": value for key, value in values.items()}
            curves.append(fitted)
        return starts, np.array(curves)[which] * self._covered[:, None]


def _key(moved: int | str) -> str:
    return f"{_OF_AGE}{moved}" if str(moved).isdecimal() else str(moved)


def _on_logit(share: Array, shift: Array) -> Array:
    """Written so that a share of 0 or 1 stays smooth."""
    gain = jnp.expm1(shift)
    return share * (1 + gain) / (1 + share * gain)


def _blocks(name: str, selectivity: Selectivity, years: Int[np.ndarray, " year"]) -> dict[int, Curve]:
    blocks = dict(selectivity) if isinstance(selectivity, Mapping) else {int(years[0]): selectivity}
    if not all(is_number(first) and isinstance(curve, Curve) for first, curve in blocks.items()):
        raise sceam.InputError(
            f"The selectivity of {name!r} must be ByAge(...), Logistic() or DoubleLogistic(), or for blocks a dict "
            f"of those by first year: {{{years[0]}: Logistic(), {years[-1]}: Logistic()}}."
        )
    if years[0] not in blocks or not np.isin(list(blocks), years).all():
        raise sceam.InputError(
            f"The selectivity blocks of {name!r} start in {sorted(blocks)}. The first must start in {years[0]}, and "
            f"the others by {years[-1]}."
        )
    return dict(sorted(blocks.items()))
