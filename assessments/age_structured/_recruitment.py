"""Expected recruitment, and its equilibrium."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

FORMS = ("mean", "beverton_holt", "ricker")


@dataclasses.dataclass(frozen=True, eq=False)
class Recruitment:
    """R = a for "mean", a S / (1 + b S) for "beverton_holt", and a S exp(-b S) for "ricker"."""

    form: str
    a: Float[Array, ""]
    b: Float[Array, ""] | float = 0.0

    @classmethod
    def of(cls, form: str, params: Mapping[str, Array]) -> "Recruitment":
        if form == "mean":
            return cls(form, jnp.exp(params["log_mean_recruitment"]))
        return cls(form, jnp.exp(params["stock_recruit_log_a"]), jnp.exp(params["stock_recruit_log_b"]))

    def __call__(self, ssb: Float[Array, ""]) -> Float[Array, ""]:
        if self.form == "mean":
            return self.a
        return self.a * ssb * (jnp.exp(-self.b * ssb) if self.form == "ricker" else 1 / (1 + self.b * ssb))

    def equilibrium(self, per_recruit: Float[Array, "..."]) -> Float[Array, "..."]:
        """The recruits that replace themselves at so many spawners per recruit. Negative where none do."""
        if self.form == "mean":
            return self.a
        slope = self.a * per_recruit
        return (jnp.log(slope) if self.form == "ricker" else slope - 1) / (self.b * per_recruit)


def starting_values(form: str, recruits: float, ssb: float) -> dict[str, float]:
    """A curve through this point, on which density dependence has already set in."""
    if form == "mean":
        return {"log_mean_recruitment": np.log(recruits)}
    crowding, loss = (1.0, np.e) if form == "ricker" else (3.0, 4.0)
    return {"stock_recruit_log_a": np.log(loss * recruits / ssb), "stock_recruit_log_b": np.log(crowding / ssb)}
