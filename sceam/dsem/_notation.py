"""Arrow-lag notation: text to arrows."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Arrow:
    """One line of a graph. `y <- x` is stored as `x -> y`."""

    source: str
    target: str
    two_headed: bool
    lag: int
    name: str | None  # the parameter; None where the coefficient is fixed or moderated
    start: float | None  # the starting or fixed value; None where the line gives none
    moderator: str | None = None  # the column that serves as the coefficient
    line: int | None = None  # counted from 1; None for an arrow that was added automatically

    @property
    def path(self) -> str:
        return f"{self.source} {'<->' if self.two_headed else '->'} {self.target}"
