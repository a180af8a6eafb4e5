"""The structures of a problem with a band that is eliminated first, and a dense border."""

from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int

from ..terms import _band
from ..terms._parameter_table import Free
from ._banded_joint import BandedJoint, BandedSystem, Condensed, GaussianJoint
from ._joint import Joint, System, Unknowns
from ._lagged import Anchor
from ._mode import Mode, follow_mode
from ._structure import Covariance, Inverse, Point, Structure

_LARGE = 1e10  # the work of a gradient for each of a band's parameters, at which it pays to compile two more programs


class Banded(Structure):
    """A band of any kind, as of a DSEM with counts or moderators. Each Newton step eliminates it anew."""

    joint_class: ClassVar[type[Joint]] = BandedJoint

    def inverse(self, joint: Joint, mode: Mode, covariance: Covariance) -> Inverse:
        assert isinstance(joint, BandedJoint) and isinstance(mode.system, BandedSystem)
        border, own = super().inverse(joint, mode, covariance), slice(joint.band.border)
        band = _band.spread(
            joint.band.term, joint.band_point(mode.unknowns), mode.system.elimination, covariance[own, own]
        )
        slope, of_unknowns = self._with_band(band.slope, border)
        states, variances = np.append(band.states, border.states), np.append(band.variances, border.variances)
        return Inverse(band.offset, [slope, *border.slopes[1:]], of_unknowns, states, variances)

    def _with_band(self, slope: tuple, border: Inverse) -> tuple[Float[np.ndarray, " parameter"], Unknowns]:
        of_band = np.append(*slope[1:])
        border.of_unknowns[: of_band.size] += of_band
        return slope[0] + border.slopes[0], border.of_unknowns

    @property
    def cheap(self) -> Bool[np.ndarray, " free"]:
        return np.zeros(self.problem.table.free.size, dtype=bool)


class GaussianBand(Banded):
    """A linear Gaussian band, which is solved at once. Only the border needs a search."""

    joint_class: ClassVar[type[Joint]] = GaussianJoint

    def joint(self, free: Free, earlier: Joint | None = None) -> GaussianJoint:
        joint = GaussianJoint(self.problem, np.asarray(self.problem.table.expand(free)))
        same = isinstance(earlier, GaussianJoint) and earlier.problem is self.problem
        if same and np.array_equal(joint.band_parameters, earlier.band_parameters):  # type: ignore[union-attr]
            joint.elimination = earlier.elimination  # type: ignore[union-attr]
        return joint

    def mode_near(self, joint: Joint, start: Unknowns, stale: System | None, tolerance: float) -> Mode:
        assert isinstance(joint, GaussianJoint)
        border = Condensed(joint, start)
        return border.expanded(self._border_mode(border, start[self.problem.cells :], stale, tolerance))

    def _border_mode(self, border: Joint, start: Unknowns, stale: System | None, tolerance: float) -> Mode:
        return follow_mode(border, start, stale, tolerance)

    def _with_band(self, slope: tuple, border: Inverse) -> tuple[Float[np.ndarray, " parameter"], Unknowns]:
        return slope[0], border.of_unknowns  # its program includes the Lagrangian's own slope

    @property
    def cheap(self) -> Bool[np.ndarray, " free"]:
        """Those that leave the band alone. Its own count if its whole inverse costs less than a gradient for each."""
        assert self.problem.band
        (blocks, size), own = self.problem.band.start.shape, self.problem.band_slots
        large = own.size * blocks * size**3 > _LARGE and blocks < 2 * own.size
        return large | ~np.isin(np.arange(self.problem.table.free.size), own)


class LinearGaussian(GaussianBand):
    """Nothing else reads the random effects, as in a lone Gaussian DSEM. The Hessian is the same at all of them."""

    def _border_mode(self, border: Joint, start: Unknowns, stale: System | None, tolerance: float) -> Mode:
        # One step is exact but for rounding, which a search that ends at the same parameters goes on to remove.
        system = border.system(start, stale=stale)
        unknowns = start - system.solve(border.slope(start).unknowns) if start.size else start
        slope = border.slope(unknowns)
        return Mode(unknowns, np.isfinite(slope.value), slope, system)

    def through_hessians(
        self, joint: Joint, mode: Mode, covariance: Covariance, of_unknowns: Unknowns
    ) -> tuple[Free | float, float]:
        return 0.0, 0.0


class GaussianWithBorder(GaussianBand):
    """An assessment beside a Gaussian DSEM. Most of its parameters leave the band as it is."""

    @property
    def lasting_slots(self) -> Int[np.ndarray, " slot"]:
        return self.problem.band_slots


class LinksOnly(GaussianWithBorder):
    """The assessment reads linked states alone. Its Hessian then holds no variance, and so changes slowly."""

    def stand_in(self, point: Point) -> Anchor:
        return Anchor(point)
