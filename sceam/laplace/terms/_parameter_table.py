"""A pytree of parameters as one labelled vector, and the part of it that is estimated."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..._errors import InputError, listed
from ...compiler._programs import AnyArray
from ...distributions import Distribution
from ._declaration import Parameter

Vector = Float[np.ndarray, " element"]
Free = Float[np.ndarray, " free"]


class Scale(NamedTuple):
    """What a search needs to know of a parameter's units."""

    guess: float  # where to start
    unit: float  # a large change
    origin: float = 0.0  # what counts as zero


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Every number in a pytree. Leaves that are not numbers ride along untouched."""

    structure: Any
    others: Mapping[int, Any]  # the leaves that are not numbers, by position
    elements: Mapping[str, Int[np.ndarray, "..."]]  # each leaf's places in the vector, in the leaf's shape
    labels: tuple[str, ...]
    start: Vector
    lower: Vector
    upper: Vector
    owner: Int[np.ndarray, " element"]  # the first element of the same parameter; -1 where fixed
    priors: Mapping[str, Distribution]
    guess: Vector  # as in `Scale`; NaN where the search starts from `start`
    unit: Vector
    origin: Vector

    @property
    def first(self) -> Vector:
        """Where a search starts."""
        return np.where(np.isnan(self.guess) | (self.owner < 0), self.start, self.guess)

    def size(self, free: Free) -> Free:
        """What a step in each parameter is measured against."""
        return np.maximum(self.unit[self.free], np.abs(free - self.origin[self.free]))

    def scaled(self, scales: Mapping[str, Scale]) -> "Table":
        """This table with the scales of some parameters. A guess beyond a bound moves a little inside it."""
        columns = np.array([self.guess, self.unit, self.origin])
        for name in scales.keys() & self.elements.keys():
            guess, unit, origin = scales[name]
            lower, upper = self.lower[place := int(self.elements[name])], self.upper[place]
            columns[:, place] = inside(guess, lower, upper, unit, origin), unit, origin
        return dataclasses.replace(self, guess=columns[0], unit=columns[1], origin=columns[2])

    def guessing(self, guesses: Mapping[str, Any]) -> "Table":
        """This table with other places at which to start the search for some parameters."""
        guess = self.guess.copy()
        for name, values in guesses.items():
            guess[self.elements[name]] = values
        return dataclasses.replace(self, guess=guess.clip(self.lower, self.upper))

    def in_own_units(self, names: Sequence[str]) -> "Table":
        """This table with half the start as the unit of some positive parameters, so that no first step ends at 0."""
        own = np.isin(np.arange(self.start.size), [at for name in names for at in self.elements[name].flat])
        own &= self.start > 0
        unit, origin = np.where(own, self.start / 2, self.unit), np.where(own, self.start, self.origin)
        return dataclasses.replace(self, unit=unit, origin=origin)

    @functools.cached_property
    def free(self) -> Int[np.ndarray, " free"]:
        """The first element of each estimated parameter."""
        return np.unique(self.owner[self.owner >= 0])

    @functools.cached_property
    def slot(self) -> Int[np.ndarray, " element"]:
        """Each element's place among the estimated parameters; -1 where fixed."""
        return np.where(self.owner >= 0, np.searchsorted(self.free, self.owner), -1)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The labels of the estimated parameters."""
        return tuple(self.labels[element] for element in self.free)

    def expand(self, free: Float[AnyArray, " free"], xp: Any = np) -> Float[AnyArray, " element"]:
        """All elements, from the estimated ones."""
        return xp.where(self.slot >= 0, xp.append(free, 0.0)[self.slot], self.start)

    def collect(self, slope: Vector) -> Free:
        """A derivative in all elements as one in the estimated parameters."""
        return np.bincount(self.slot + 1, slope, self.free.size + 1)[1:]

    def unflatten(self, values: Float[AnyArray, " element"]) -> PyTree:
        """The pytree that holds these values."""
        leaves: list[Any] = [
            values[index.flat[0] : index.flat[-1] + 1].reshape(index.shape) if index.size else np.zeros(index.shape)
            for index in self.elements.values()
        ]
        for position, leaf in self.others.items():
            leaves.insert(position, leaf)
        return jax.tree.unflatten(self.structure, leaves)

    def flatten(self, tree: PyTree, xp: Any = np) -> Float[AnyArray, " element"]:
        """The inverse of `unflatten`."""
        leaves, structure = jax.tree.flatten(tree)
        leaves = [leaf for position, leaf in enumerate(leaves) if position not in self.others]
        shapes = [index.shape for index in self.elements.values()]
        if structure != self.structure or [np.shape(leaf) for leaf in leaves] != shapes:
            expected = listed(f"{name} {index.shape}" for name, index in self.elements.items())
            raise InputError(f"These values are not laid out like the model's own. It expects: {expected}.")
        return xp.concatenate([np.zeros(0), *(xp.ravel(xp.asarray(leaf, dtype=float)) for leaf in leaves)])

    def holding(self, fixed: Bool[np.ndarray, " element"], values: Vector) -> "Table":
        """This table with further elements, and all that share their parameter, fixed at `values`."""
        fixed = np.isin(self.owner, self.owner[fixed]) & (self.owner >= 0)
        start, owner = np.where(fixed, values, self.start), np.where(fixed, -1, self.owner)
        return dataclasses.replace(self, start=start, owner=owner)


def inside(start: float, lower: float, upper: float, unit: float = 1.0, origin: float = 0.0) -> float:
    """The start, or a value a little inside the bound that it has reached."""
    if not lower <= upper or lower < start < upper:
        return start
    margin = min((upper - lower) / 4, 0.1 * max(abs((lower if start <= lower else upper) - origin), 0.1 * unit))
    return lower + margin if start <= lower else upper - margin


def tabulate(tree: PyTree, unnamed: str = "params", years: Sequence[int] = ()) -> Table:
    """Read a pytree of numbers, arrays and `Parameter`s. An axis as long as `years` is labelled with them."""
    paths, structure = jax.tree.flatten_with_path(tree)
    others: dict[int, Any] = {}
    elements: dict[str, np.ndarray] = {}
    priors: dict[str, Distribution] = {}
    labels: list[str] = []
    columns: list[list[Any]] = [[], [], [], [], []]
    for position, (path, leaf) in enumerate(paths):
        if not isinstance(leaf, Parameter | numbers.Number) and not hasattr(leaf, "__array__"):
            others[position] = leaf
            continue
        name = jax.tree_util.keystr(path, simple=True, separator=".") or unnamed
        if name in elements:
            raise InputError(f"Two parameters are both called {name!r}. Rename one.")
        declared = leaf if isinstance(leaf, Parameter) else Parameter(leaf)
        settings = _broadcast(name, declared)
        shape = settings[0].shape
        elements[name] = len(labels) + np.arange(settings[0].size).reshape(shape)
        labels += _labels(name, shape, years)
        for column, setting in zip(columns, settings, strict=True):
            column.extend(setting.ravel().tolist())
        if declared.prior is not None:
            priors[name] = declared.prior

    start, lower, upper = (np.array(column, dtype=float) for column in columns[:3])
    owner = _owners(labels, columns)
    for wrong, cure in (
        (~np.isfinite(start), "is not a finite number. Give it one"),
        (~(lower <= upper), "has a lower bound above its upper bound. Swap them"),
        (
            ((start < lower) | (start > upper)) & (owner >= 0),
            "lies outside its bounds. Start it between them",
        ),
    ):
        if wrong.any():
            raise InputError(f"The starting value of {listed(np.array(labels)[wrong])} {cure}.")
    owner[lower == upper] = -1
    scales = (np.full(start.size, value) for value in Scale(np.nan, 1.0))
    return Table(structure, others, elements, tuple(labels), start, lower, upper, owner, priors, *scales)


def _broadcast(name: str, declared: Parameter) -> list[np.ndarray]:
    """The start, bounds, fixed flag and shared label of each element."""
    if declared.prior is not None and not isinstance(declared.prior, Distribution):
        raise InputError(f"The prior of {name} must be a distribution, such as sceam.distributions.Normal(0, 1).")
    if np.asarray(declared.fixed).dtype != bool:
        raise InputError(f"`fixed` of {name} must be True or False. To hold it at 2, write Parameter(2, fixed=True).")
    try:
        shape = np.shape(declared.start)
        kinds = {"start": float, "lower": float, "upper": float, "fixed": bool, "shared": object}
        settings = (np.asarray(getattr(declared, key), kind) for key, kind in kinds.items())
        return [one if one.shape == shape else np.broadcast_to(one, shape) for one in settings]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Parameter {name}: `start` must be numbers, and `fixed`, `lower`, `upper` and `shared` must each be "
            f"one value or have its shape ({error})."
        ) from error


def _labels(name: str, shape: tuple[int, ...], years: Sequence[int]) -> list[str]:
    if not shape:
        return [name]
    first = years if shape[0] == len(years) else range(shape[0])
    return [f"{name}[{','.join(map(str, (first[i], *rest)))}]" for i, *rest in np.ndindex(shape)]


def _owners(labels: list[str], columns: list[list[Any]]) -> Int[np.ndarray, " element"]:
    *settings, shared = columns
    owner = np.arange(len(labels))
    first: dict[object, int] = {}
    for element, label in enumerate(shared):
        if label is not None and label == label:  # NaN, as from R's NA, is no label
            owner[element] = leader = first.setdefault(label, element)
            if any(setting[element] != setting[leader] for setting in settings):
                raise InputError(
                    f"{labels[leader]} and {labels[element]} are one parameter (shared={label!r}) but differ in "
                    "start, bounds or `fixed`. Give them the same, or different labels."
                )
    return np.where(np.array(settings[3], dtype=bool), -1, owner)
