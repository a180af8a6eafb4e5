"""Whether normal draws of an assessment's past deviations give its last year a false tail."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import listed
from ._sources import Noise, Sources

_PAIRS = 24
_BENT, _MATERIAL = 0.35, 0.05  # the curvature's size beside the slope's, and beside the value itself


def false_tails(sources: Sources, last: Callable[[Noise], Mapping[str, Any]], cure: str) -> list[str]:
    """Warn of any false tail in the quantities that `last` gives for the last year with data, and give that line."""
    if sources.draws_states or not (names := _bent(sources, last)):
        return []
    text = (
        f"The draws of {listed(names)} may have a false tail, and a median that is off: each runs the whole "
        "history again from normal deviations, and in this model that is far from linear. Declare the log numbers as "
        f"a sceam.State, so that the last year's are drawn{cure}."
    )
    warnings.warn(text, stacklevel=3)
    return [text]


@np.errstate(all="ignore")
def _bent(future: Sources, last: Callable[[Noise], Mapping[str, Any]]) -> list[str]:
    """The quantities that are far from linear in the draws, and whose logs are too.

    A draw runs the whole history again, and feedback or a nonlinear loss can then compound over the years.
    """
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
