"""The forms of selectivity. Each gives its parameters, and from their values a rising and a falling limb."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import special

import sceam

from ..population import ascending, descending
from ._checks import check_choice, is_number

Ages = Int[np.ndarray, " age"]
Limbs = tuple[Float[Array, " age"], Float[Array | np.ndarray, " age"]]
Ranges = dict[str, tuple[float, float]]  # within which deviations keep each parameter
Setting: TypeAlias = float | sceam.Parameter | None

# A narrower curve is a knife edge, on which the likelihood is flat. An age with less is all but never seen.
_LEAST_WIDTH, _LEAST_SELECTIVITY = 0.05, 1e-8


@dataclasses.dataclass(frozen=True)
class ByAge:
    """A free value from 0 to 1 for each age.

    Args:
        full: The ages held at 1. Some age must be held, or the scale would trade off with F or catchability.
        fixed: Other ages to hold, as {age: value}.
        shared: A label. Curves with the same label have one set of parameters, which carry it in their names.

    Example:
        selectivity = {"trawl": age.ByAge(full=[4, 5], fixed={1: 0.0})}
    """

    full: Sequence[int] = ()
    fixed: Mapping[int, float] = dataclasses.field(default_factory=dict)
    shared: str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if np.ndim(self.full) != 1 or not isinstance(self.fixed, Mapping):
            raise sceam.InputError("Write ByAge(full=[4, 5]), and for other held ages fixed={1: 0.0}.")
        object.__setattr__(self, "full", tuple(self.full))
        for age, value in self.fixed.items():
            if age in self.full or not is_number(value, 0, 1):
                raise sceam.InputError(f"Hold the selectivity of age {age} once, at a number from 0 to 1.")

    @property
    def _held(self) -> dict[int, float]:
        return dict.fromkeys(self.full, 1.0) | dict(self.fixed)

    def _declare(self, name: str, ages: Ages, covered: Bool[np.ndarray, " age"]) -> dict[str, sceam.Parameter]:
        for age in self._held:
            check_choice(f"A held age in the selectivity of {name!r}", age, ages.tolist())
        if not any(self._held.get(age) for age in ages[covered]):
            raise sceam.InputError(
                f"The selectivity of {name!r} holds no age above 0, so its scale cannot be told from F or "
                f"catchability. Name the ages that are fully selected, as in ByAge(full=[{ages[covered][-1]}])."
            )
        held = self._held | dict.fromkeys(ages[~covered].tolist(), 0.0)
        free = sceam.Parameter(0.5, lower=_LEAST_SELECTIVITY, upper=1.0)
        return {
            f"selectivity_age{age}": sceam.Parameter(float(held[age]), fixed=True) if age in held else free
            for age in ages
        }

    def _limbs(self, values: Mapping[str, Array], ages: Ages) -> Limbs:
        return jnp.stack([values[f"selectivity_age{age}"] for age in ages]), np.ones(ages.size)

    def _ranges(self, ages: Ages) -> Ranges:
        return {f"selectivity_age{age}": (0.0, 1.0) for age in ages}


@dataclasses.dataclass(frozen=True)
class Logistic:
    """Logistic selectivity: 1 / (1 + exp(-(age - a50) / width)), scaled to 1 at the oldest age.

    None estimates a parameter, a number fixes it, and a `sceam.Parameter` gives it a start, bounds or a prior.

    Args:
        a50: The midpoint of the curve.
        width: Its scale, in years of age.
        shared: A label. Curves with the same label have one set of parameters.

    Example:
        selectivity = {"survey": age.Logistic(width=0.5)}
    """

    a50: Setting = None
    width: Setting = None
    shared: str | None = dataclasses.field(default=None, kw_only=True)

    def _declare(self, name: str, ages: Ages, covered: Bool[np.ndarray, " age"]) -> dict[str, sceam.Parameter]:
        return _settle(self, name, _rising(ages))

    def _limbs(self, values: Mapping[str, Array], ages: Ages) -> Limbs:
        return ascending(ages, 1 / values["width"], values["a50"]), np.ones(ages.size)

    def _ranges(self, ages: Ages) -> Ranges:
        return {"a50": (ages[0] - 1.0, 1.0 * ages[-1]), "width": (0.0, 1.0 * ages.size)}


@dataclasses.dataclass(frozen=True)
class DoubleLogistic:
    """Dome-shaped selectivity: a rising logistic curve times a falling one, scaled to 1 at its highest age.

    None estimates a parameter, a number fixes it, and a `sceam.Parameter` gives it a start, bounds or a prior.

    Args:
        a50: The midpoint of the rising curve.
        width: Its scale, in years of age.
        descending_a50: The midpoint of the falling curve.
        descending_width: Its scale.
        shared: A label. Curves with the same label have one set of parameters.

    Example:
        selectivity = {"trawl": {1990: age.Logistic(), 2005: age.DoubleLogistic()}}
    """

    a50: Setting = None
    width: Setting = None
    descending_a50: Setting = None
    descending_width: Setting = None
    shared: str | None = dataclasses.field(default=None, kw_only=True)

    def _declare(self, name: str, ages: Ages, covered: Bool[np.ndarray, " age"]) -> dict[str, sceam.Parameter]:
        rising = _rising(ages)
        falling = {
            "descending_a50": sceam.Parameter(ages[-1] - 1.0, lower=ages[0] - 1.0, upper=2.0 * ages[-1]),
            "descending_width": dataclasses.replace(rising["width"], start=1.0),
        }
        return _settle(self, name, rising | falling)

    def _limbs(self, values: Mapping[str, Array], ages: Ages) -> Limbs:
        return (
            ascending(ages, 1 / values["width"], values["a50"]),
            descending(ages, 1 / values["descending_width"], values["descending_a50"]),
        )

    def _ranges(self, ages: Ages) -> Ranges:
        falling = {"descending_a50": (ages[0] - 1.0, 2.0 * ages[-1]), "descending_width": (0.0, 1.0 * ages.size)}
        return Logistic()._ranges(ages) | falling


Curve: TypeAlias = ByAge | Logistic | DoubleLogistic
Selectivity: TypeAlias = Curve | Mapping[int, Curve]
"""One curve, or blocks: a curve under the first year of each."""


def _rising(ages: Ages) -> dict[str, sceam.Parameter]:
    return {
        "a50": sceam.Parameter(ages[0] + (ages.size - 1) / 4, lower=ages[0] - 1.0, upper=1.0 * ages[-1]),
        "width": sceam.Parameter(0.5, lower=_LEAST_WIDTH, upper=1.0 * ages.size),
    }


def _settle(curve: Any, name: str, defaults: Mapping[str, sceam.Parameter]) -> dict[str, sceam.Parameter]:
    """The defaults, but for what the curve sets."""
    declared = dict(defaults)
    for key in defaults:
        if (setting := getattr(curve, key)) is None:
            continue
        value: Any = setting.start if isinstance(setting, sceam.Parameter) else setting
        if not is_number(value) or (key.endswith("width") and value <= 0):
            raise sceam.InputError(
                f"The {key} of {name!r} cannot be {value!r}. Give None to estimate it, or a number (for a width, "
                "above 0) to fix it."
            )
        declared[key] = setting if isinstance(setting, sceam.Parameter) else sceam.Parameter(float(value), fixed=True)
    return declared


def rough_fit(
    curve: Curve,
    declared: Mapping[str, sceam.Parameter],
    ages: Ages,
    target: Float[np.ndarray, " age"],
    covered: Bool[np.ndarray, " age"],
) -> tuple[dict[str, float], Float[np.ndarray, " age"]]:
    """Starting values for a curve with the shape of the `target`, and that curve. A start that was given stays."""
    starts = {key: float(np.asarray(one.start)) for key, one in declared.items()}
    free = [key for key, one in declared.items() if not one.fixed and getattr(curve, key, None) is None]
    free = free if np.nansum(target) > 0 else []
    if isinstance(curve, ByAge):
        held = np.array([key not in free for key in starts]) & covered
        given = np.array(list(starts.values()))
        scale = given[held].sum() / (np.nansum(target[held]) or np.inf) or 1 / np.nanmax(np.append(target, 1e-300))
        values = np.where([key in free for key in starts], np.clip(np.nan_to_num(scale * target), 1e-3, 0.9), given)
        return dict(zip(starts, values.tolist(), strict=True)), values
    spacing = max(ages.size / 12, 1.0)
    grids = {"a50": np.linspace(ages[0] - 0.5, ages[-1] - 0.5, 16), "width": np.array([0.25, 0.5, 1.0]) * spacing}
    grids |= {"descending_a50": np.linspace(ages.mean(), ages[-1] + 1.0, 5), "descending_width": [0.7 * spacing]}
    tried = np.array(list(itertools.product(*(grids[key] if key in free else [starts[key]] for key in starts))))
    shapes = special.expit((ages - tried[:, :1]) / tried[:, 1:2])
    if isinstance(curve, DoubleLogistic):
        shapes *= special.expit((tried[:, 2:3] - ages) / tried[:, 3:])
    # Square roots weigh the young ages, which have most of the fish, without the noise of logs.
    roots = np.sqrt(shapes * covered)
    best = np.argmax(np.nan_to_num(roots @ np.sqrt(np.nan_to_num(target)) / np.linalg.norm(roots, axis=1)))
    return dict(zip(starts, tried[best].tolist(), strict=True)), shapes[best] / shapes[best].max()
