"""The joint likelihood of a problem whose whole Hessian is sparse, as that of a state-space model is."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ...compiler._programs import AnyArray, Program
from ...linalg import _frontal
from ...linalg._fronts import Moves
from ..terms import _band, _dense
from ..terms._pattern import Pattern
from ._banded_joint import BandedJoint
from ._joint import Joint, System, Unknowns
from ._sparse_layout import Layout, layout_of, widen
from ._term_at_parameters import HostTerm

Entries = Float[AnyArray, " entry"]


@Program
def _factorise(moves: Moves, panels: _frontal.Panels) -> _frontal.Factor:
    return _frontal.factorise(moves, panels)


@Program
def _solve(moves: Moves, factor: _frontal.Factor, right: _frontal.Pivots) -> _frontal.Pivots:
    return _frontal.solve(moves, factor, right)


@Program
def _selected_inverse(moves: Moves, factor: _frontal.Factor) -> _frontal.Panels:
    return _frontal.selected_inverse(moves, factor)


@dataclasses.dataclass(frozen=True)
class SparseSystem(System):
    layout: Layout
    entries: Entries
    factor: _frontal.Factor
    whole: Any = True

    def solve(self, right: Unknowns) -> Unknowns:
        layout = self.layout
        solved = self.backend.run(_solve, layout.fronts.moves, self.factor, (right * layout.units)[layout.unknowns])
        return solved.ravel()[layout.fronts.pivots] * layout.units

    def covariance(self) -> Float[np.ndarray, " place"]:
        """The inverse in the places of the flattened panels, without units."""
        return _selected_inverse(self.layout.fronts.moves, self.factor).ravel()

    def pivots(self, units: Float[np.ndarray, " unknown"]) -> list[Float[np.ndarray, "block n n"]]:
        return [self.factor.inverses]

    def diagonal(self, size: int) -> Float[np.ndarray, " border"]:
        return self.matrix().diagonal()[-size:]

    def matrix(self) -> scipy.sparse.csr_array:
        layout, size = self.layout, self.layout.units.size
        half = scipy.sparse.csr_array((self.entries * layout.shares, (layout.rows, layout.columns)), shape=(size, size))
        return half + half.T


def _negatives(xp: Any, inverses: Float[AnyArray, "step pivot pivot"]) -> Any:
    # Scaling rows and columns alike keeps the signs, and lets rounding spare the small eigenvalues.
    blocks = xp.nan_to_num(inverses, posinf=0.0, neginf=0.0)
    for _ in range(2):
        scale = (xp.abs(blocks).max(axis=2, keepdims=True) + 1e-300) ** -0.5
        blocks = blocks * scale * xp.swapaxes(scale, 1, 2)
    return xp.sum(xp.linalg.eigvalsh(blocks) < 0)


class SparseJoint(Joint):
    """Each Hessian is checked against a product with a random vector, so a pattern that lacks an entry never counts."""

    def system(self, unknowns: Unknowns, damping: Any = 0.0, stale: System | None = None) -> System:
        if stale:
            return stale
        problem, backend, layout = self.problem, self.backend, layout_of(self.problem)
        assert layout
        parts, whole = [layout.constants, self._band_entries(layout, unknowns)], True
        for place, (at, pattern, seeds) in enumerate(zip(self.dense, layout.patterns, layout.seeds, strict=True)):
            if (inputs := unknowns[problem.cells + at.term.inputs]).size:
                products = at.products(inputs, seeds)
                missed = (error := pattern.error(backend, products, seeds[:, -1])) > layout.tolerance
                if backend.concrete and missed:
                    widen(problem, place, Pattern.probed(functools.partial(at.products, inputs), inputs.size), error)
                    return self.system(unknowns, damping)
                parts.append(products.ravel()[pattern.places])
                whole &= ~missed
        return self._factorised_entries(layout, backend.np.concatenate(parts), damping, whole)

    def term_along(self, at: HostTerm, inputs: Unknowns, direction: Unknowns) -> tuple:
        return _dense.curvature_along(*at.point(inputs), direction)

    def _band_entries(self, layout: Layout, unknowns: Unknowns) -> Entries:
        return np.zeros(0)

    def _factorised_entries(self, layout: Layout, entries: Entries, damping: Any, whole: Any) -> SparseSystem:
        backend, xp, shape = self.backend, self.backend.np, layout.fronts.shape

        def damped(panels: Any) -> Any:
            size = xp.abs(panels[layout.diagonal]) * ~layout.dual
            added = damping * ~layout.dual * xp.where(size.max() > 0, size + 0.01 * size.mean(), 0.5)
            return backend.add_at(panels, layout.diagonal, added)

        panels = backend.sums(layout.places, entries * layout.scale, math.prod(shape))
        panels = backend.spare(layout.padding.size, lambda: backend.add_at(panels, layout.padding, 0.5), panels)
        factor = backend.run(_factorise, layout.fronts.moves, backend.when(damping > 0, damped, panels).reshape(shape))
        logdet = factor.logdets.sum() - 2 * np.log(layout.units).sum()

        # A determinant's sign alone would let every second saddle pass for a minimum.
        inverses, variances = backend.still(factor.inverses), backend.still(xp.diagonal(factor.inverses, 0, 1, 2))
        suspect = (factor.signs != layout.signs).any() | (variances.ravel()[layout.fronts.pivots] < -1e-9)[
            ~layout.dual
        ].any()
        minimum = backend.when(suspect, lambda _: _negatives(xp, inverses) == layout.dual.sum(), xp.asarray(True))
        sign = xp.where(minimum & xp.isfinite(logdet), self.problem.sign, 0)
        return SparseSystem(backend, logdet, sign, layout, entries, factor, whole)


class SparseBandedJoint(SparseJoint, BandedJoint):
    """The band's entries join the others, and its cells are eliminated beside the states of their time."""

    def _band_entries(self, layout: Layout, unknowns: Unknowns) -> Entries:
        parts = self.backend.run(_band.hessian, self.band.term, *self.band_point(unknowns))
        return self.backend.np.concatenate([part.ravel() for part in parts])[layout.in_band]
