"""Whether normal draws of an assessment's past deviations give its last year a false tail."""

import numpy as np

from ..coupling._targets import without_targets
from ._future import Future, Series

_PAIRS = 24
_BENT, _MATERIAL = 0.35, 0.05  # the curvature's size beside the slope's, and beside the value itself


@np.errstate(all="ignore")
def bent(future: Future, series: Series, years: int) -> list[str]:
    """The derived series whose last fitted value is far from linear in the draws, and so is its log.

    A draw runs the whole history again, and feedback or a nonlinear loss can then compound over the years.
    """

    def last(noise: np.ndarray) -> dict[str, np.ndarray]:
        series(noise)
        yearly = without_targets(future.reported).items()
        return {name: value[years - 1] for name, value in yearly if value.ndim == 1 and len(value) > years}

    tried = np.random.default_rng(0).standard_normal((10 * _PAIRS, future.size))
    usable = [noise for noise in tried if future.allows(noise) and future.allows(-noise)][:_PAIRS]
    centre, found = last(np.zeros(future.size)), []
    pairs = [(last(noise), last(-noise)) for noise in usable]
    for name in centre if pairs else ():
        values = np.array([[up[name], down[name], centre[name]] for up, down in pairs]).T / centre[name]
        if (values > 0).all() and _is_bent(*values) and _is_bent(*np.log(values)):
            found.append(name)
    return found


def _is_bent(up: np.ndarray, down: np.ndarray, centre: np.ndarray) -> bool:
    curvature, slope = (np.sqrt(np.mean(part**2)) for part in ((up + down) / 2 - centre, (up - down) / 2))
    return bool(curvature > max(_BENT * slope, _MATERIAL))
