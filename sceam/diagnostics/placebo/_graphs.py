"""The graph without the ecosystem's bearing on the stock, and the one that made-up covariates are drawn from."""

import dataclasses
import itertools
from collections.abc import Collection

from ...dsem._dsem import DSEM
from ...dsem._graph import is_absent, is_deviation
from ...dsem.notation._arrows import Arrow, write


def bearing_on(dsem: DSEM, linked: Collection[str]) -> list[Arrow]:
    """The arrows by which other columns reach the linked ones: as causes, as moderators or by covarying."""

    def bears(arrow: Arrow) -> bool:
        if arrow.two_headed and (arrow.source in linked) != (arrow.target in linked):
            return True
        others = {arrow.source, arrow.moderator or arrow.source}
        return arrow.target in linked and not others.issubset(linked)

    return [arrow for arrow in dsem._graph.arrows if not is_absent(arrow) and bears(arrow)]


def _unused(dsem: DSEM, name: str) -> str:
    taken = {*dsem.variables, *dsem._declared}
    return next(one for count in itertools.count() if (one := name + "_" * count) not in taken)


def without_bearing(dsem: DSEM, linked: Collection[str]) -> DSEM:
    """Those arrows fixed at 0, which keeps the compiled code. A moderated one among linked columns becomes constant."""
    cut, arrows = bearing_on(dsem, linked), []
    for place, arrow in enumerate(dsem._graph.arrows):
        if arrow in cut and arrow.source in linked and arrow.target in linked:
            arrows.append(dataclasses.replace(arrow, name=_unused(dsem, f"constant_{place}"), moderator=None))
        elif arrow in cut:
            arrows.append(dataclasses.replace(arrow, name=None, start=0.0, moderator=None))
        elif arrow.line:
            arrows.append(arrow)
    gone = {arrow.name for arrow in cut} - {arrow.name for arrow in arrows}
    settings = {
        key: {name: value for name, value in dsem._settings[key].items() if name not in gone}
        for key in ("priors", "bounds")
    }
    return dsem._replace(sem=write(arrows), **settings)


def lifelike(null: DSEM, linked: Collection[str], drivers: Collection[str]) -> DSEM:
    """The null graph with what it may have left unsaid: each covariate's persistence, and the drivers' covariances.

    A persistent series matches a persistent stock by chance far more often than white noise does.
    """
    graph, data = null._graph, null.data
    varying = [name for name in data if name not in linked and name not in graph.exact and data[name].count() > 4]
    lagged = {arrow.target for arrow in graph.arrows if arrow.source == arrow.target and not is_deviation(arrow)}
    joined = {frozenset((arrow.source, arrow.target)) for arrow in graph.arrows if not arrow.lag}
    added = [Arrow(name, name, False, 1, None, None) for name in varying if name not in lagged]
    added += [
        Arrow(one, other, True, 0, None, None)
        for one, other in itertools.combinations([name for name in varying if name in drivers], 2)
        if frozenset((one, other)) not in joined and data[[one, other]].notna().all(axis=1).sum() > 4
    ]
    if not added:
        return null
    added = [dataclasses.replace(arrow, name=_unused(null, f"added_{place}")) for place, arrow in enumerate(added)]
    bounds = null._settings["bounds"] | {arrow.name: (-0.99, 0.99) for arrow in added if not arrow.two_headed}
    return null._replace(sem=f"{null.sem}\n{write(added)}", bounds=bounds)
