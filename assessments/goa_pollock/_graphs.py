"""The causal graphs of Champagnat et al. (2025), in arrow-lag notation."""

from collections.abc import Mapping
from types import MappingProxyType

INDICATORS = (
    "sst",
    "copepods",
    "euphausiids",
    "larvae",
    "offshore_yoy",
    "yoy_condition",
    "nearshore_yoy",
    "euphausiid_diet",
    "adult_condition",
    "wind",
)


def _effect(cause: str, effect: str, lag: int = 0) -> str:
    return f"{cause} -> {effect}, {lag}, {cause}_to_{effect}"


def _graph(*arrows: str) -> str:
    # Every graph models all ten indicators, so that AIC compares likelihoods of the same data.
    persistence = [f"{name} -> {name}, 1, ar_{name}" for name in INDICATORS]
    return "\n".join([*persistence, "recdev <-> recdev, 0, sigma_r, 1", *arrows])


_MATERNAL = (_effect("euphausiids", "adult_condition"), _effect("adult_condition", "larvae", 1))
_DRIFT = (_effect("wind", "larvae"), _effect("larvae", "offshore_yoy"))
_WARM_LARVAE = _effect("sst", "larvae")
# Fish recruit at age 1, a year after the surveys see them as young of the year.
_ABUNDANCE = _effect("offshore_yoy", "recdev", 1)
_CONDITION = _effect("yoy_condition", "recdev", 1)


def _factor(name: str, indicators: tuple[str, ...], lag: int) -> list[str]:
    """A standard normal latent state that the indicators measure, and that acts on recruitment."""
    # The paper fixes the indicators' own variance near 0. One shared sd stands in for that: see docs/pollock.md.
    own = [f"{indicator} <-> {indicator}, 0, indicator_sd" for indicator in indicators]
    loadings = [f"{_effect(name, indicator)}, 0.5" for indicator in indicators]
    return [f"{name} <-> {name}, 0, NA, 1", *loadings, *own, _effect(name, "recdev", lag)]


GRAPHS: Mapping[str, str] = MappingProxyType(
    {
        "iid": _graph(),
        "ar1": _graph("recdev -> recdev, 1, ar_recdev"),
        "regression": _graph(_effect("wind", "recdev", 1)),
        "simple": _graph(_WARM_LARVAE, *_DRIFT, _ABUNDANCE, _CONDITION),
        "moderate": _graph(
            *_MATERNAL,
            *_DRIFT,
            "offshore_yoy <-> nearshore_yoy, 0, offshore_with_nearshore",
            _ABUNDANCE,
            _effect("sst", "recdev", 1),
            _effect("sst", "yoy_condition"),
            _CONDITION,
        ),
        "complex": _graph(
            *_MATERNAL,
            _WARM_LARVAE,
            *_DRIFT,
            _effect("larvae", "nearshore_yoy"),
            _ABUNDANCE,
            _effect("nearshore_yoy", "recdev", 1),
            _effect("copepods", "yoy_condition"),
            _effect("euphausiid_diet", "yoy_condition"),
            _CONDITION,
        ),
        "dfa": _graph(
            *_factor("early_life", ("wind", "larvae", "offshore_yoy", "nearshore_yoy", "sst", "yoy_condition"), 1),
            *_factor("parents", ("euphausiids", "adult_condition"), 2),
        ),
    }
)
"""Each graph by name. Its variables are the ten indicators and the latent `recdev`; "dfa" adds the latent
`early_life` and `parents`."""
