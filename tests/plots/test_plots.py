"""Plots: they show the numbers of the tables, keep names as text, and lead with a failure."""

import itertools
import json
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

import sceam
from assessments import goa_pollock
from sceam import plots
from sceam.dsem.notation._arrows import variables_in
from sceam.fitting._inputs import inputs_of
from sceam.fitting._loaded import Detached
from sceam.plots._arrangement import arrange

from .. import saved_case as case
from ..conftest import ROOT

OF_A_FIT = {
    "graph": plots.graph,
    "states": plots.states,
    "derived": plots.derived,
    "total_effects": plots.total_effects,
    "indices": plots.indices,
    "compositions": plots.compositions,
    "one composition": lambda fit: plots.compositions(fit, "ages"),
    "residuals": plots.residuals,
    "data": plots.data,
    "compare": lambda fit: plots.compare({"_first": fit, case.MATHS: case.saved()}),
}


def texts(figure):
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title("left").startswith(title))


def band(axes, time, number=0):
    corners = axes.collections[number].get_paths()[0].vertices
    return np.unique(corners[corners[:, 0] == time, 1])


@pytest.mark.parametrize("name", OF_A_FIT)
def test_the_heading_leads_with_a_failure_and_names_stay_text(name):
    figure = OF_A_FIT[name](case.failed(case.saved()))
    assert figure.get_suptitle().startswith("NOT CONVERGED") and "SYNTHETIC" in figure.get_suptitle()
    assert not any(text.get_parse_math() for text in texts(figure) if "$" in text.get_text())
    if name in ("graph", "states", "total_effects", "data"):
        assert all(any(odd in text.get_text() for text in texts(figure)) for odd in case.ODD_NAMES)
    if name == "compare":
        assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["_first", case.MATHS]


def test_states_show_the_table_and_a_notebook_shows_them():
    figure = plots.states(case.saved(), case.MATHS)
    rows, (axes,) = case.saved().states.query("variable == @case.MATHS").set_index("time"), figure.axes
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), rows["estimate"].reset_index())
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), rows["observed"])
    estimate, error = rows.loc[2022, ["estimate", "std_error"]]
    np.testing.assert_allclose(band(axes, 2022), estimate + np.array([-1.96, 1.96]) * error, rtol=1e-4)
    assert axes.get_ylabel() == "$ per kg_$" and figure._repr_png_().startswith(b"\x89PNG")


def test_counts_are_drawn_on_the_scale_of_the_data():
    fit = case.saved()
    families = fit._inputs["families"] | {case.MATHS: {"family": "Poisson", "link": "log"}}
    counts = Detached(fit._estimate, fit._labels, fit._inputs | {"families": families}, fit._saved)
    expected = np.exp(fit.states.query("variable == @case.MATHS")["estimate"])
    np.testing.assert_allclose(plots.states(counts, case.MATHS).axes[0].lines[0].get_ydata(), expected)


def test_derived_quantities_have_lognormal_intervals_and_the_forecast():
    fit, forecast = case.saved(), case.saved("forecast")
    axes = panel(plots.derived(fit, forecast=forecast), "SSB")
    estimate, error = fit.derived("ssb").loc[2010]
    np.testing.assert_allclose(band(axes, 2010), estimate * np.exp(np.array([-1.96, 1.96]) * error / estimate), 1e-4)
    future = forecast.table.query("variable == 'ssb'").set_index("time")
    assert axes.lines[0].get_xdata()[-1] == 2020 and axes.get_ylabel() == "kt"
    np.testing.assert_array_equal(axes.lines[1].get_xydata()[1:], future["estimate"].reset_index())
    np.testing.assert_array_equal(band(axes, 2023, 1), future.loc[2023, ["lower", "upper"]].astype(float))


def test_an_indirect_effect_is_the_product_of_its_paths():
    paths = case.saved().paths.set_index("name")["estimate"]
    line = panel(plots.total_effects(case.saved()), case.SCRIPT).lines[0]
    np.testing.assert_allclose(
        line.get_ydata(), paths["@link"] * paths["effect"] * np.r_[0, paths["ar"] ** np.arange(3)]
    )


def test_fits_to_data_show_the_data_as_they_were_given():
    fit, (stock, table) = case.saved(), case.inputs()
    seen = ~np.isnan(stock.log_index)
    predicted, observed = plots.indices(fit).axes[0].lines
    np.testing.assert_array_equal(observed.get_xydata().T, [stock.years[seen], stock.log_index[seen]])
    residuals = panel(plots.residuals(fit), "survey").collections[1].get_offsets()[:, 1]
    np.testing.assert_allclose(residuals, (observed.get_ydata() - predicted.get_ydata()) / 0.15)
    np.testing.assert_allclose(
        [bar.get_height() for bar in plots.compositions(fit).axes[0].patches], stock.ages.mean(0)
    )
    bars = plots.compositions(fit, "ages").axes[0].collections[-2].get_paths()
    np.testing.assert_allclose([np.ptp(bar.vertices[:, 1]) for bar in bars], stock.ages.ravel(), atol=1e-12)
    years = [line.get_xdata().tolist() for line in plots.data(case.model()).axes[0].lines]
    assert stock.years[seen].tolist() in years and table[case.FORMULA].dropna().index.tolist() in years


def test_studies():
    retrospective, hindcast, self_test = (case.saved(kind) for kind in ("retrospective", "hindcast", "self-test"))
    *peels, full = panel(plots.peels(retrospective), "SSB").lines
    assert [line.get_xdata()[-1] for line in peels] == [2018, 2019]
    np.testing.assert_allclose(full.get_ydata(), case.saved().derived("ssb").loc[:2020, "estimate"])
    targets = plots.peels(hindcast, "recruitment").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(targets, case.saved().derived("recruitment").loc[[2020, 2019, 2018], "estimate"])
    figure, errors = plots.self_test(self_test), self_test.errors.query("name == 'ssb'")
    expected = (errors["estimate"] / errors["truth"] - 1).groupby(errors["time"]).median()
    np.testing.assert_allclose(panel(figure, "SSB").lines[0].get_ydata(), expected, atol=1e-12)
    assert "SYNTHETIC" in figure.get_suptitle()


def test_a_misspelt_name_is_refused():
    with pytest.raises(sceam.InputError, match="Did you mean 'ssb'"):
        plots.derived(case.saved(), "SSB")


def test_residuals_need_a_fit_and_a_whole_table():
    table = pd.DataFrame({"source": "dsem", "time": [1, 2], "variable": "x", "residual": [0.5, -1.0]})
    with pytest.raises(sceam.InputError, match="takes a fit"):
        plots.residuals(case.model(), table)
    with pytest.raises(sceam.InputError, match="Pass a table from"):
        plots.residuals(case.saved(), table.drop(columns="source"))


def unfitted(dsem):
    """What the diagram reads of a fit, with long labels for every arrow."""
    fit, count = case.saved(), len(dsem._graph.arrows)
    tables = {
        "paths": pd.DataFrame({"estimate": [-0.88] * count, "std_error": 0.1, "p_value": 1e-9}),
        "parameters": pd.DataFrame({"fixed": False}, index=list(dsem.params)),
    }
    return Detached(fit._estimate, fit._labels, inputs_of(dsem), tables)


@pytest.mark.parametrize(
    "graph",
    [*(goa_pollock.GRAPHS[n] for n in ("moderate", "complex", "dfa")), sceam.var_graph([*"abc"], 2, True)],
    ids=["moderate", "complex", "dfa", "loops"],
)
def test_nothing_in_a_diagram_covers_a_label(graph):
    figure = plots.graph(unfitted(sceam.DSEM(graph, pd.DataFrame(index=range(9)), latent=variables_in(graph))))
    renderer, (axes,) = FigureCanvasAgg(figure).get_renderer(), figure.axes
    boxes = [text.get_window_extent(renderer) for text in [*axes.texts, *figure.texts] if text.get_text()]
    assert len(boxes) > 20 and not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    for arrow in (patch for patch in axes.patches if isinstance(patch, FancyArrowPatch)):
        line = axes.transData.transform_path(arrow.get_path()).cleaned(curves=False)
        line = type(line)(line.vertices[:-1])
        assert sum(line.intersects_bbox(box, filled=False) for box in boxes) == 1  # its own label


def test_any_graph_is_laid_out_without_overlap():
    rng = random.Random(5)
    for _ in range(12):
        sizes = {str(k): (rng.uniform(0.5, 2), rng.uniform(0.3, 1)) for k in range(rng.randint(2, 8))}
        arrows = [(*rng.sample(list(sizes), 2), (rng.uniform(0.2, 1), 0.3)) for _ in range(rng.randint(0, 8))]
        layout = arrange(sizes, arrows, 4.0)
        sizes |= {place: arrow[2] for place, arrow in zip(layout.label_places, arrows, strict=True)}
        for one, other in itertools.combinations(sizes, 2):
            apart = np.abs(np.subtract(layout.centres[one], layout.centres[other]))
            assert (apart > np.add(sizes[one], sizes[other]) / 2).any()
        assert [{route[0], route[-1]} for route in layout.routes] == [{*arrow[:2]} for arrow in arrows]


def test_graphviz_draws_every_name_as_it_is():
    names = [*case.ODD_NAMES, 'a"]; b\\N &amp; \\']
    dsem = sceam.DSEM(f"`{names[3]}` -> `{names[0]}`, 2, b", pd.DataFrame(index=range(9)), latent=names)
    text = plots.dot(case.failed(unfitted(dsem)))
    drawn = subprocess.run([case.program("dot"), "-Tjson"], input=text.encode(), capture_output=True, check=True)
    graph = json.loads(drawn.stdout)

    def lines(item):
        return [step["text"] for step in item["_ldraw_"] if step["op"] == "T"]

    assert [lines(node)[0] for node in graph["objects"]] == names and lines(graph)[0].startswith("NOT CONVERGED")
    assert [(edge["tail"], edge["head"], lines(edge)) for edge in graph["edges"]] == [
        (3, 0, ["\u22120.88***", "lag 2"])
    ]


@pytest.mark.slow
def test_importing_sceam_leaves_the_slow_packages_alone():
    script = (
        "import sys, sceam.cli; assert not {'matplotlib', 'jinja2', 'openpyxl'} & {*sys.modules}; sceam.plots.graph"
    )
    script += "; assert 'matplotlib.pyplot' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0
