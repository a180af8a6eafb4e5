"""Common graphs, written out as ordinary arrow text that can be read, edited and added to."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from ..._errors import InputError, listed, suggest
from ..._limits import MOST_ARROWS, MOST_LAG, MOST_VARIABLES
from ._arrows import Arrow, parse, variables_in, write


def dfa_graph(variables: Iterable[str], factors: int | Iterable[str]) -> str:
    """Dynamic factor analysis: each variable is a weighted sum of random walks with unit steps.

    The variables have no process error of their own, so give them a family such as `Normal()`, and pass
    the factors as `latent`. To identify the factors, the k-th has no loading on the first k - 1 variables.
    The loading of factor 2 on variable 5 is `L25`, or `L2_5` where there are ten variables or more.

    Args:
        variables: The names of the observed series.
        factors: Their names, or their number for the names F1, F2, ...

    Example:
        print(sceam.dfa_graph(["sst", "prey", "larvae"], ["trend"]))
    """
    variables = _names(variables, "variables")
    if not isinstance(factors, Iterable):
        factors = [f"F{k + 1}" for k in range(_count(factors, "factors", MOST_VARIABLES))]
    factors = _names(factors, "factors")
    if not 1 <= len(factors) <= len(variables):
        raise InputError(f"There are {len(factors)} factors: give from 1 to {len(variables)}, one a variable.")
    taken = set(_names([*variables, *factors], "the variables and factors"))
    _check_arrows(len(factors) * len(variables))
    joint = "_" if len(variables) > 9 else ""
    arrows = [Arrow(factor, factor, True, 0, None, 1.0) for factor in factors]
    arrows += [Arrow(factor, factor, False, 1, None, 1.0) for factor in factors]
    for (k, factor), (j, variable) in itertools.product(enumerate(factors, 1), enumerate(variables, 1)):
        if j >= k:
            arrows.append(Arrow(factor, variable, False, 0, _unused(f"L{k}{joint}{j}", taken), 0.1))
    arrows += [Arrow(variable, variable, True, 0, None, 0.0) for variable in variables]
    return write(arrows)


def var_graph(variables: Iterable[str], lags: int = 1, covariances: bool = False) -> str:
    """A vector autoregression: every variable acts on every variable at each lag from 1 to `lags`.

    Args:
        variables: The names of the series. The coefficients have names like `x_to_y_lag1`.
        lags: The longest lag.
        covariances: True lets the innovations be correlated.

    Example:
        print(sceam.var_graph(["wolves", "moose"]))
    """
    variables = _names(variables, "variables")
    taken, lags = set(variables), _count(lags, "lags", MOST_LAG)
    _check_arrows(lags * len(variables) ** 2)
    arrows = [
        Arrow(source, target, False, lag, _unused(f"{source}_to_{target}_lag{lag}", taken), None)
        for lag in range(1, lags + 1)
        for source, target in itertools.product(variables, repeat=2)
    ]
    if covariances:
        for source, target in itertools.combinations(variables, 2):
            arrows.append(Arrow(source, target, True, 0, _unused(f"C[{source},{target}]", taken), None))
    return write(arrows)


def replicate_graph(
    sem: str,
    sites: Iterable[object],
    shared: bool | Iterable[str] = True,
    *,
    common: Iterable[str] = (),
    moderators: Iterable[str] = (),
) -> str:
    """One graph at several sites, where each variable becomes `{variable}_{site}`.

    Args:
        sem: The graph of one site.
        sites: The names of the sites.
        shared: The parameters that are the same at all sites: True for all that `sem` names, False for none, or a list.
            The others become `{name}_{site}`. An automatic standard deviation is each site's own unless the list has
            its name, such as "V[kelp]".
        common: Variables that all sites have in common, such as a climate index. They keep their names.
        moderators: Moderators that no arrow touches, which would otherwise be taken for parameters. Like any other
            variable, a moderator follows its site unless it is common.

    Example:
        print(sceam.replicate_graph("urchins -> kelp, 0, grazing", ["north", "south"]))
    """
    labels = _names([sites] if isinstance(sites, str) else map(str, sites), "sites")
    if not labels:
        raise InputError("There are no sites: give at least one.")
    common, moderators = _names(common, "common"), _names(moderators, "moderators")
    ends = variables_in(sem)
    names = [arrow.name for arrow in parse(sem, ends) if arrow.name and arrow.line]
    _require([*common, *moderators], [*ends, *names], "in the graph")
    variables = list(dict.fromkeys([*ends, *moderators, *common]))
    arrows = parse(sem, variables)
    if isinstance(shared, bool):
        shared = names if shared else []
    else:
        shared = _names(shared, "shared")
        _require(shared, [arrow.name for arrow in arrows if arrow.name], "a parameter of the graph")
    named = {*names, *shared}
    arrows = tuple(arrow for arrow in arrows if arrow.line or arrow.name in named)

    _check_arrows(len(arrows) * len(labels))
    once = [arrow for arrow in arrows if arrow.source in common and arrow.target in common]
    each = [arrow for arrow in arrows if arrow not in once]
    local = [variable for variable in variables if variable not in common]
    local += dict.fromkeys(arrow.name for arrow in each if arrow.name and arrow.name not in shared)
    for arrow in once:
        if (name := arrow.moderator or arrow.name) in local:
            raise InputError(
                f"{arrow.path} joins common variables, so {name!r} cannot differ between sites. "
                f"Add it to {'common' if arrow.moderator else 'shared'}."
            )
    kept = {*variables, *named} - set(local)
    _names([*kept, *(f"{name}_{site}" for name in local for site in labels)], "the replicated graph")
    return write([*once, *(_at_site(arrow, site, local) for site in labels for arrow in each)])


def _at_site(arrow: Arrow, site: str, local: Sequence[str]) -> Arrow:
    fields = {field: getattr(arrow, field) for field in ("source", "target", "name", "moderator")}
    renamed: dict[str, Any] = {field: f"{name}_{site}" if name in local else name for field, name in fields.items()}
    return dataclasses.replace(arrow, **renamed)


def _names(names: Iterable[str], what: str) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"In {what}, {listed(map(repr, repeated))} would stand for two things. Rename one.")
    return names


def _require(names: Iterable[str], known: Sequence[str], what: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{name!r} is not {what}. {suggest(name, known)}")


def _count(value: object, what: str, most: int) -> int:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"The number of {what} must be a whole number, 1 or more, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{value} {what} are past the limit of {most:,}.")
    return int(value)


def _check_arrows(count: int) -> None:
    if count > MOST_ARROWS:
        raise InputError(f"That graph would have about {count:,} arrows. The limit is {MOST_ARROWS:,}.")


def _unused(name: str, taken: set[str]) -> str:
    """Claim a new name. One that was in use would share a parameter, or make a variable a moderator."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
