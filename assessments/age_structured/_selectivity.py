"""Which curve each fleet and index has in each year, and the selectivity that follows."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import sceam

from ._arrays import Arrays
from ._checks import is_number
from ._curves import ByAge, Curve, Selectivity


class Curves:
    """The distinct curves of all fleets and indices.

    Attributes:
        curves: Each under the name with which its parameters begin.
        which: The place among them of each series' curve in each year.
    """

    def __init__(self, arrays: Arrays, given: Sequence[Selectivity]) -> None:
        self._ages = arrays.ages
        self.curves: dict[str, Curve] = {}
        self.which = np.zeros(arrays.totals.shape, dtype=int)
        for row, (name, selectivity) in enumerate(zip(arrays.names, given, strict=True)):
            blocks = _blocks(name, selectivity, arrays.years)
            for first, curve in blocks.items():
                label = curve.shared or (name if len(blocks) == 1 else f"{name}_{first}")
                if self.curves.setdefault(label, curve) != curve:
                    raise sceam.InputError(
                        f"Two selectivity curves are called {label!r} but differ. Give both the same settings, or "
                        "another `shared` label."
                    )
                self.which[row, arrays.years >= first] = list(self.curves).index(label)
        self._covered = arrays.covered
        self._declared = {
            label: curve._declare(label, self._ages, arrays.covered[(self.which == place).any(1)].any(0))
            for place, (label, curve) in enumerate(self.curves.items())
        }
        self._check_unseen(arrays)

    def _check_unseen(self, arrays: Arrays) -> None:
        held = [curve._held if isinstance(curve, ByAge) else {} for curve in self.curves.values()]
        unseen = np.array([[one.get(age) == 0 for age in self._ages] for one in held])[self.which]
        for row, year, age in np.argwhere(unseen & (arrays.proportions > 0))[:1]:
            raise sceam.InputError(
                f"{arrays.names[row]!r} has fish of age {self._ages[age]} in {arrays.years[year]}, where its "
                "selectivity is held at 0. Estimate that age, or take those fish out of the data."
            )

    def parameters(self) -> dict[str, sceam.Parameter]:
        return {f"{label}_{key}": one for label, own in self._declared.items() for key, one in own.items()}

    def selectivity(
        self,
        params: Mapping[str, Array],
        which: Int[np.ndarray, "series year"],
        shift: Float[Array, "series year"],
    ) -> Float[Array, "series year age"]:
        """`shift` is added to the logit of the rising limb, which for `ByAge` is the whole curve."""
        limbs = [
            curve._limbs({key: params[f"{label}_{key}"] for key in self._declared[label]}, self._ages)
            for label, curve in self.curves.items()
        ]
        chosen = np.eye(len(limbs))[which]
        rising, falling = (chosen @ jnp.stack(one) for one in zip(*limbs, strict=True))
        gain = jnp.expm1(shift)[..., None]
        curves = rising * (1 + gain) / (1 + rising * gain) * falling
        scaled = np.array([not isinstance(curve, ByAge) for curve in self.curves.values()])[which, None]
        return curves / jnp.where(scaled, curves.max(-1, keepdims=True), 1.0) * self._covered[:, None]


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
