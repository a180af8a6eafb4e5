"""The declaration of a parameter."""

import dataclasses
import math

from jaxtyping import ArrayLike, Bool, Float, Shaped

from ...distributions import Distribution


@dataclasses.dataclass(frozen=True, eq=False)
class Parameter:
    """A starting value, a number or an array, with the way it is to be estimated.

    Args:
        start: The starting value, or the value itself where it is fixed.
        fixed: True holds it at `start`. An array of booleans holds single elements.
        lower: The lower bound, for all elements or for each.
        upper: The upper bound.
        shared: A label, or an array of labels. Elements with the same label are one parameter, within this array and
            across the model, like a factor in TMB's `map`. `None` leaves an element on its own.
        prior: A distribution whose log density at the parameter joins the likelihood.
        random: True integrates it out. For an `Assessment`; a `Model` has `random_effects` instead.

    Example:
        steepness = sceam.Parameter(0.7, lower=0.2, upper=1.0, prior=sceam.distributions.Beta(7, 3))
        mortality = sceam.Parameter(0.2, fixed=True)
    """

    start: Float[ArrayLike, "..."]
    _: dataclasses.KW_ONLY
    fixed: Bool[ArrayLike, "..."] = False
    lower: Float[ArrayLike, "..."] = -math.inf
    upper: Float[ArrayLike, "..."] = math.inf
    shared: Shaped[ArrayLike, "..."] | str | list[str | int | None] | None = None
    prior: Distribution | None = None
    random: bool = False
