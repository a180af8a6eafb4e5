"""A DSEM's parameters: their names and starting values, and their places in the coefficient arrays."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .._errors import InputError, suggest
from ..distributions import Distribution
from ..laplace.terms._declaration import Parameter
from ..laplace.terms._parameter_table import inside
from ._families import Family, Normal
from ._graph import Graph, is_deviation, where
from ._process import GraphProcess, Moderators

Bounds = Mapping[str, tuple[float | None, float | None]]
Slot = str | float  # a parameter's name, or a fixed value


def dispersion_names(variable: str, family: Family) -> list[str]:
    return [f"{dispersion.name}[{variable}]" for dispersion in family.dispersions(1.0)]


def starting_values(
    graph: Graph,
    families: Mapping[str, Family],
    values: np.ndarray,
    rough: np.ndarray,
    means: Collection[str],
    delta0: Collection[str],
) -> dict[str, Parameter]:
    """Every parameter, the means included, as `params` shows it. A search starts from `_units.parameter_scales`."""
    columns = {name: column[~np.isnan(column)] for name, column in zip(graph.variables, rough.T, strict=True)}
    spreads = {name: (column.std() if column.size else 0.0) or 1.0 for name, column in columns.items()}
    spreads |= {name: spreads[name] * 0.7 for name, family in families.items() if family.dispersions(1.0)}

    declared: dict[str, Parameter] = {}
    for name in dict.fromkeys(arrow.name for arrow in graph.arrows if arrow.name):
        arrows = [arrow for arrow in graph.arrows if arrow.name == name]
        given = next((arrow.start for arrow in arrows if arrow.start is not None), None)
        if deviations := [spreads[arrow.target] for arrow in arrows if is_deviation(arrow)]:
            if given == 0:
                raise InputError(
                    f"{where(arrows[0])}: a search cannot leave a standard deviation of 0. Start {name!r} above 0, "
                    f"or fix it by writing `{arrows[0].path}, 0, NA, 0`."
                )
            default = float(np.mean(deviations))
        else:
            default = 0.01 * (spreads[arrows[0].source] if arrows[0].two_headed else 1.0)
        declared[name] = Parameter(default if given is None else given)

    # A column that is a standard deviation cannot start at 0; nor need the log of one start far from the data's.
    scales = {str(arrow.moderator) for arrow in graph.moderated if is_deviation(arrow)}
    own = {f"mu[{v}]": Parameter(columns[v].mean() if columns[v].size else float(v in scales)) for v in means}
    own |= {f"delta0[{variable}]": Parameter(0.0) for variable in delta0}
    for (variable, family), data in zip(families.items(), values.T, strict=True):
        size = np.max(np.abs(data), where=~np.isnan(data), initial=0.0) or 1.0
        for name, start, lower, upper in family.dispersions(spreads[variable]):
            if name == "dispersion" or (isinstance(family, Normal) and lower > 0):  # these have the data's units
                lower *= size if size < 0.01 else 1.0
            # Without data the parameter has no effect, but simulation still needs a value.
            own[f"{name}[{variable}]"] = Parameter(start, lower=lower, upper=upper, fixed=not columns[variable].size)
    for name in own.keys() & declared.keys():
        raise InputError(f"The graph calls a coefficient {name!r}, which is the name of another parameter. Rename it.")
    return declared | own


def constrain(
    declared: Mapping[str, Parameter],
    priors: Mapping[str, Distribution],
    bounds: Bounds,
    positive: Collection[str],
) -> dict[str, Parameter]:
    """Apply the user's priors and bounds, and keep the `positive` parameters from crossing zero."""
    for argument, names in (("priors", priors), ("bounds", bounds)):
        for name in names:
            if name not in declared:
                raise InputError(f"`{argument}` names {name!r}, which is not a parameter. {suggest(name, declared)}")
    result = {}
    for name, parameter in declared.items():
        start, floor, ceiling = (float(np.asarray(v)) for v in (parameter.start, parameter.lower, parameter.upper))
        try:
            least, most = bounds.get(name, (None, None))
            lower = max(-math.inf if least is None else least, 0.0 if name in positive else -math.inf, floor)
            upper = min(math.inf if most is None else most, ceiling)
        except (TypeError, ValueError):
            raise InputError(f"Write the bounds of {name!r} as (lower, upper), with None for no bound.") from None
        start = inside(start, lower, upper)
        result[name] = Parameter(start, fixed=parameter.fixed, lower=lower, upper=upper, prior=priors.get(name))
    return result


def measurement_deviations(families: Mapping[str, Family]) -> list[str]:
    """The estimated measurement sds that enter through their absolute value."""
    gaussian = {name: family for name, family in families.items() if family.is_gaussian}
    return [name for variable, family in gaussian.items() for name in dispersion_names(variable, family)]


def slots(
    graph: Graph, families: Mapping[str, Family], order: Sequence[str | None], named: Collection[str]
) -> list[Slot]:
    """What fills each entry of the flattened `Coefficients`, for the variables in `order`.

    None is a filler variable, standard normal and unconnected. A mean or delta0 that is not `named` is 0.
    """
    size, place = len(order), {name: index for index, name in enumerate(order)}
    paths = np.zeros((len(graph.lags), size, size), dtype=object)
    gamma = np.diag([float(name is None) for name in order]).astype(object)
    for arrow in graph.arrows:
        matrix = gamma if arrow.two_headed else paths[graph.lags.index(arrow.lag)]
        matrix[place[arrow.target], place[arrow.source]] = arrow.name or arrow.start or 0.0
    by_variable = np.zeros((4, size), dtype=object)
    for variable, family in families.items():
        names = [f"mu[{variable}]", f"delta0[{variable}]", *dispersion_names(variable, family)]
        by_variable[: len(names), place[variable]] = [name if name in named else 0.0 for name in names]
    return [*paths.ravel(), *gamma.ravel(), *by_variable.ravel()]


def structure(
    graph: Graph,
    order: Sequence[str | None],
    stationary: Collection[str],
    constant_variance: bool,
    log_moderators: bool,
    units: Mapping[str, float],
) -> GraphProcess:
    """The process over the variables in `order`."""

    def one_hot(names: Sequence[str | None]) -> np.ndarray:
        return np.array([[float(name == variable) for variable in order] for name in names])

    def moderators(two_headed: bool) -> Moderators | None:
        arrows = [arrow for arrow in graph.moderated if arrow.two_headed == two_headed]
        if not arrows:
            return None
        at_lag = np.array([[arrow.lag == lag for arrow in arrows] for lag in ((0,) if two_headed else graph.lags)])
        source = at_lag[:, :, None] * one_hot([arrow.source for arrow in arrows])
        return Moderators(one_hot([arrow.moderator for arrow in arrows]), source, one_hot([a.target for a in arrows]))

    looped, spreads = graph.in_loops(graph.paths), moderators(True)
    return GraphProcess(
        size=len(order),
        lags=graph.lags,
        loops="lagged" if any(arrow.lag for arrow in looped) else "simultaneous" if looped else "none",
        constant_variance=constant_variance,
        log_moderators=log_moderators,
        triangular=spreads is None or not graph.in_loops(graph.covariances),
        slopes=moderators(False),
        spreads=spreads,
        units=np.array([1.0 if name is None else units[name] for name in order]),
        exact=np.array([name in graph.exact for name in order]),
        stationary=np.array([name in stationary for name in order]) if stationary else None,
    )
