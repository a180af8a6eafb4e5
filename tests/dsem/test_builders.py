import json

import pytest

from sceam import InputError
from sceam.dsem.notation._arrows import parse, variables_in
from sceam.dsem.notation._builders import dfa_graph, replicate_graph, var_graph
from sceam.dsem.notation._equations import equations_graph


def case(reference, name):
    return json.loads((reference / "dsem" / name / "case.json").read_text())


def test_dfa_has_triangular_loadings():
    assert dfa_graph(["a", "sea ice"], ["f", "g"]).splitlines() == [
        *["f <-> f, 0, NA, 1", "g <-> g, 0, NA, 1", "f -> f, 1, NA, 1", "g -> g, 1, NA, 1"],
        *["f -> a, 0, L11, 0.1", "f -> `sea ice`, 0, L12, 0.1", "g -> `sea ice`, 0, L22, 0.1"],
        *["a <-> a, 0, NA, 0", "`sea ice` <-> `sea ice`, 0, NA, 0"],
    ]


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (dfa_graph([f"y{k}" for k in range(112)], 11), 11 * 112 - 55),
        (dfa_graph(["L11", "L12"], 1), 2),
        (var_graph(["a", "a_to_a", "a_to_a_lag1"], lags=2, covariances=True), 18 + 3),
    ],
    ids=["many variables", "variables named like loadings", "names that join alike"],
)
def test_no_parameter_is_shared_or_moderated_by_accident(text, count):
    names = [arrow.name for arrow in parse(text, variables_in(text)) if arrow.name and arrow.line]
    assert len(names) == len(set(names)) == count


def test_var_joins_every_pair():
    assert var_graph(["x", "y"], covariances=True).splitlines() == [
        *["x -> x, 1, x_to_x_lag1", "x -> y, 1, x_to_y_lag1", "y -> x, 1, y_to_x_lag1"],
        *["y -> y, 1, y_to_y_lag1", "x <-> y, 0, C[x,y]"],
    ]


def test_replication_with_common_variables_moderators_and_some_sharing():
    sem = "pdo -> pdo, 1, ar\npdo -> y, 0, m\nm -> m, 1, rho, 0.5\ny -> y, 1, phi\nm -> y, 1, w"
    text = replicate_graph(sem, [1, 2], shared=["rho", "V[y]"], common=["pdo"], moderators=["w"])
    site = "pdo -> y_#, 0, m_#\nm_# -> m_#, 1, rho, 0.5\ny_# -> y_#, 1, phi_#\nm_# -> y_#, 1, w_#\n"
    site += "y_# <-> y_#, 0, V[y]"
    assert text == "\n".join(["pdo -> pdo, 1, ar", site.replace("#", "1"), site.replace("#", "2")])


def test_replication_shares_all_or_nothing():
    assert replicate_graph("x -> y, 0, b", ["n", "s"]) == "x_n -> y_n, 0, b\nx_s -> y_s, 0, b"
    assert replicate_graph("x -> y, 0, b", ["n", "s"], False) == "x_n -> y_n, 0, b_n\nx_s -> y_s, 0, b_s"
    assert replicate_graph("x -> y, 0, w", "north", moderators=["w"]) == "x_north -> y_north, 0, w_north"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dfa_graph(["a"], 2), "from 1 to 1"),
        (lambda: dfa_graph(["a"], 0), "1 or more"),
        (lambda: dfa_graph(["F1", "b"], 1), "'F1'"),
        (lambda: var_graph(["a"], 1.5), "whole number"),
        (lambda: var_graph(["a", "a"]), "'a'"),
        (lambda: replicate_graph("x -> y, 0, slope", ["n"], ["slop"]), "Did you mean 'slope'"),
        (lambda: replicate_graph("x -> y, 0, b", ["n"], common=["z"]), "'z' is not in the graph"),
        (lambda: replicate_graph("x -> y, 0, b", []), "no sites"),
        (lambda: replicate_graph("x -> y, 0, x_n", ["n"]), "'x_n'"),
        (lambda: replicate_graph("a -> a_b, 0, k", ["b_c", "c"]), "'a_b_c'"),
        (lambda: replicate_graph("p -> p, 1, r\ny -> y, 1, r", "n", False, common=["p"]), "Add it to shared"),
    ],
)
def test_builders_refuse(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_equations_run_over_lines_and_share_starts():
    text = "y = a(2e+1)*x +  # one\n a*lag[`sea ice`, -1] +\n\n -.5*u\n + x*lag[y,2]; V(y) = s(1)\nC(x,y) = 0"
    assert equations_graph(text).splitlines() == [
        *["x -> y, 0, a, 20", "`sea ice` -> y, -1, a, 20", "u -> y, 0, NA, -0.5", "y -> y, 2, x"],
        *["y <-> y, 0, s, 1", "x <-> y, 0, NA, 0"],
    ]


@pytest.mark.parametrize(
    "text",
    [
        *["y = x", "y = a*x - b*w", "y = -a*x", "y = a*lag[x]", "y = a*x +", "y = a*x*w", "y + z = a*x", "y"],
        *["y = a*x + b*x", "y = a*y", "y = NA*x", "y = a*lag[x, 0.5]", "V(y) = -1", "V(y) = a*x", "y = x*2"],
        "y = a(1)*x + a(2)*w",
    ],
)
def test_bad_equations_name_their_line(text):
    with pytest.raises(InputError, match="line 2"):
        equations_graph("q = b*r\n" + text)


def test_dfa_matches_r(reference):
    dfa = case(reference, "dfa")
    assert dfa_graph(dfa["make_dfa"]["variables"], dfa["make_dfa"]["n_factors"]) == dfa["sem"]


def test_replication_gives_the_sea_otter_graph(reference):
    sem = case(reference, "sea_otter")["sem"]
    sites = [name.removeprefix("Pycno_") for name in variables_in(sem) if name.startswith("Pycno_")]
    one_site = "\n".join(sem.splitlines()[:7]).replace(f"_{sites[0]}", "")
    assert replicate_graph(one_site, sites) == sem


def test_equations_match_r(reference):
    *conversions, long_sum = case(reference, "equations")["conversions"]
    for conversion in conversions:
        if conversion.get("error"):
            with pytest.raises(InputError):
                equations_graph(conversion["input"])
        else:
            assert equations_graph(conversion["input"]).splitlines() == conversion["output"]
    # R wrongly refuses a sum over three lines.
    assert len(equations_graph(long_sum["input"]).splitlines()) == 3
