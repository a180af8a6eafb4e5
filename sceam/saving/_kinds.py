"""Every kind of result that `sceam.load` opens, besides a fit. A new `Saveable` is named here."""

from ..causal._d_separation import DSeparation
from ..causal._stepwise import Selection
from ..diagnostics._jitter import Jitter
from ..diagnostics._laplace_check import LaplaceCheck
from ..diagnostics._profile import Profile
from ..diagnostics.peels._retrospective import Retrospective
from ..fitting._saveable import Saveable
from ..forecasting._forecast import Forecast
from ..forecasting._hindcast import Hindcast
from ..posterior._draws import Posterior
from ..simulation.self_test._result import SelfTest

_CLASSES: tuple[type[Saveable], ...] = (
    DSeparation,
    Forecast,
    Hindcast,
    Jitter,
    LaplaceCheck,
    Posterior,
    Profile,
    Retrospective,
    Selection,
    SelfTest,
)
KINDS = {one._kind: one for one in _CLASSES}
