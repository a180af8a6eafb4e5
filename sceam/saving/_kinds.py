"""Every kind of result that `sceam.load` opens, besides a fit. A new `Saveable` is named here."""

from ..causal._d_separation import DSeparation
from ..causal._stepwise import Selection
from ..diagnostics._derived_means import DerivedMeans
from ..diagnostics._jitter import Jitter
from ..diagnostics._laplace_check import LaplaceCheck
from ..diagnostics._profile import Profile
from ..diagnostics.peels._leave_out import LeaveOut
from ..diagnostics.peels._retrospective import Retrospective
from ..diagnostics.placebo._placebo import Placebo
from ..fitting._saveable import Saveable
from ..forecasting._forecast import Forecast
from ..forecasting._hindcast import Hindcast
from ..management._catch_options import CatchOptions
from ..management._status import ReferencePoints, Status
from ..management.loop._result import MSE
from ..posterior._draws import Posterior
from ..simulation.self_test._result import SelfTest

_CLASSES: tuple[type[Saveable], ...] = (
    CatchOptions,
    DerivedMeans,
    DSeparation,
    Forecast,
    Hindcast,
    Jitter,
    LaplaceCheck,
    LeaveOut,
    MSE,
    Placebo,
    Posterior,
    Profile,
    ReferencePoints,
    Retrospective,
    Selection,
    SelfTest,
    Status,
)
KINDS = {one._kind: one for one in _CLASSES}
