"""How the report shows each kind of result. A new kind needs a section and an entry here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..fitting._result import Fit
from . import _checks, _management, _review, _sections
from ._checks import Check
from ._page import Section


class Shown(NamedTuple):
    """Both functions take the result and its fit. For a result of several fits, that is the best of them.

    Attributes:
        checks: Its rows in the table of checks.
        leads: Whether its section opens the report, ahead of that table.
        announced: Whether its message heads the page in any case. Otherwise it does so if `converged` is False.
    """

    section: Callable[[Any, Fit], Section]
    checks: Callable[[Any, Fit], list[Check]] = lambda result, fit: []
    leads: bool = False
    announced: bool = False


# By the `_kind` of the result, in the order of the page.
SHOWN = {
    "status": Shown(_management.of_status, leads=True),
    "reference points": Shown(_management.of_reference_points, leads=True),
    "catch options": Shown(_management.of_catch_options, leads=True),
    "management strategy evaluation": Shown(_management.of_mse),
    "forecast": Shown(_sections.of_forecast),
    "retrospective": Shown(_sections.of_retrospective, _checks.of_retrospective, announced=True),
    "hindcast": Shown(_sections.of_hindcast, _checks.of_hindcast, announced=True),
    "leave-out analysis": Shown(_review.of_leave_out, _checks.of_leave_out),
    "placebo": Shown(_review.of_placebo, _checks.of_placebo),
    "jitter": Shown(_review.of_jitter, _checks.of_jitter),
    "profile": Shown(_review.of_profile, _checks.of_profile),
    "Laplace check": Shown(_review.of_laplace_check, _checks.of_laplace_check),
    "table of means": Shown(_review.of_means, _checks.of_means),
    "self-test": Shown(_sections.of_self_test, _checks.of_self_test, announced=True),
    "d-separation test": Shown(_review.of_d_separation, _checks.of_d_separation),
    "selection": Shown(_review.of_selection),
    "posterior": Shown(_review.of_posterior, _checks.of_posterior),
}
