import dataclasses
import json
import random

import pandas as pd
import pytest

import sceam
from sceam import InputError
from sceam.dsem.notation._arrows import Arrow, parse, variables_in, write

XY = ["x", "y"]


def unnumbered(arrows):
    return [dataclasses.replace(arrow, line=None) for arrow in arrows]


@pytest.mark.parametrize(
    "text",
    [
        "x -> y, 1, b",
        "x->y,1,b",
        "x - > y, 1, b,",
        "x --> y, +1, b, NA",
        "x > y, 1.0, b",
        "y <- x, 1, b",
        "y<--x, 1, b",
        "y < - x, 1, b",
        "\ufeff\tx\t->\ty\t,\t1,\tb\r\n",
        "x \u2192 y,\u00a01, b",
        "x \u2013> y, 1, b",
        "`x` -> `y`, 1, `b`  # it's a `comment, with -> in it",
        '"x -> y", 1, "b"',
    ],
)
def test_spellings_of_one_arrow(text):
    assert parse(text, XY)[0] == Arrow("x", "y", False, 1, "b", None, line=1)


def test_fixed_shared_and_moderated_coefficients():
    text = "# title\r\n\r\nx -> y, -2, NA, -1.5\ry -> y, 1, , 1e-1\n"
    text += "x -> x, 1, a, .5\ny -> x, 1, a\nx -> y, 0, m, 1"
    assert parse(text, ["x", "y", "m"])[:5] == (
        Arrow("x", "y", False, -2, None, -1.5, line=3),
        Arrow("y", "y", False, 1, None, 0.1, line=4),
        Arrow("x", "x", False, 1, "a", 0.5, line=5),
        Arrow("y", "x", False, 1, "a", None, line=6),
        Arrow("x", "y", False, 0, None, None, "m", line=7),
    )


def test_automatic_arrows_fill_in_what_is_not_written():
    arrows = parse("B<->B, 0, V[A]\nC <-> B, 0, C[C,B], -0.2", "ABCD", covs=["A, B, C", "D, A", "B, A"])
    assert [(arrow.path, arrow.name, arrow.line) for arrow in arrows] == [
        ("B <-> B", "V[A]", 1),
        ("C <-> B", "C[C,B]", 2),
        ("A <-> A", "V[A]", None),
        ("A <-> B", "C[A,B]", None),
        ("A <-> C", "C[A,C]", None),
        ("C <-> C", "V[C]", None),
        ("D <-> D", "V[D]", None),
        ("D <-> A", "C[D,A]", None),
    ]
    assert parse("", XY, covs="x, y") == parse("", XY, covs=["x, y"])


def test_names_with_spaces_accents_hyphens_and_quotes():
    variables = ["sea ice", "temp\u00e9rature", "age-0", "a, #1 -> `b`"]
    text = "sea ice -> age-0, 0, tempe\u0301rature\nage-0->`a, #1 -> ``b```, 1, b"
    first, second = parse(text, variables)[:2]
    assert [first.source, first.moderator, first.target, second.target] == variables
    assert variables_in(text) == ["sea ice", "age-0", "a, #1 -> `b`"]


def test_invisible_differences_do_not_split_a_name():
    text = "sea ice -> y, 0, \u00e9\nsea\u00a0ice -> y, 1, e\u0301\u200b"
    assert variables_in(text) == ["sea ice", "y"]
    assert {(a.source, a.name) for a in parse(text, ["sea ice", "y"])[:2]} == {("sea ice", "\u00e9")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x -> yy, 0, b", r"Did you mean 'y'\?.*latent=\['yy'\]"),
        ("x y, 0, b", "no arrow"),
        ("x -> y -> x, 0, b", "one arrow"),
        ("-> y, 0, b", "each end"),
        ("x -> y", "lag is missing"),
        ("x -> y, b, 1", "whole number"),
        ("x -> y, 0.5, b", "whole number"),
        ("x -> y, 1_0, b", "whole number"),
        ("x <-> y, 1, b", "needs lag 0"),
        ("x -> x, 0, b", "cannot cause itself"),
        ("x -> y, 0", "give a name"),
        ("x -> y, 0, NA", "give a name"),
        ("x -> y, 0, NA, NA", "give a name"),
        ("x -> y, 0, 0.5", "NA, 0.5"),
        ("x -> y, 0, NA 1", "comma"),
        ("x -> y, 0, b=1", "comma"),
        ("x -> y, 0, b; y -> x", "own line"),
        ("x -> y, 0, b, 0,5", "four fields"),
        *[(f"x -> y, 0, b, {start}", "finite") for start in ["Inf", "nan", "1e999", "one"]],
        ("x <-> x, 0, NA, -1", "negative"),
        ("x -> y, 0, s, -1\nx <-> x, 0, s", "negative"),
        ("`x -> y, 0, b", "never closed"),
    ],
)
def test_errors_give_the_line_and_the_cause(text, message):
    with pytest.raises(InputError, match=message) as caught:
        parse("# first\n" + text, XY)
    assert f"line 2 ({text.splitlines()[0]!r})" in str(caught.value)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x -> y, 0, a", "x -> y, 0, a"),
        ("x -> y, 0, a", "y <- x, 0, b"),
        ("x <-> y, 0, a", "y <-> x, 0, b"),
        ("x<->x, 0, a", "x <-> x, 0, NA, 1"),
        ("x -> y, 0, a, 1", "x -> y, 1, a, 2"),
    ],
)
def test_clashes_name_both_lines(first, second):
    with pytest.raises(InputError, match=r"line 3 .* line 1 "):
        parse(f"{first}\n\n{second}", XY)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("", XY, ["x, z"]), "'z' is not a variable"),
        (("", XY, ["x, x"]), "twice"),
        (("", XY, [["x", "y"]]), "one string"),
        (("", ["x", "x"]), "More than one"),
        (("", [0, 1]), "must be text"),
        ((["x -> y, 0, b"], XY), "one string"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        parse(*arguments)


def test_any_graph_survives_writing_and_reading():
    rng = random.Random(1)
    pieces = [*"ab1 ,#`<>-[]'\"\u00e9;.=", "NA", "->", "V[", "e5"]
    for _ in range(500):
        names = sorted({"".join(rng.choices(pieces, k=rng.randint(1, 4))) for _ in range(4)})
        arrows = []
        for lag in rng.sample([-3, -1, 1, 2, 12], 4):
            name, start, moderator = rng.choice(
                [
                    (f"{rng.choice(names)}p{lag}", rng.choice([None, rng.gauss(0, 1)]), None),
                    (None, rng.gauss(0, 1) * 10.0 ** rng.randint(-30, 30), None),
                    (None, None, rng.choice(names)),
                ]
            )
            arrows.append(Arrow(rng.choice(names), rng.choice(names), False, lag, name, start, moderator))
        read = parse(write(arrows), names)
        assert unnumbered(read[:4]) == arrows
        assert unnumbered(parse(write(read), names)) == unnumbered(read)


def test_damaged_text_is_read_consistently_or_refused():
    rng = random.Random(2)
    accepted = 0
    for _ in range(3000):
        text = list("x -> y, 1, b, 0.5\ny <-> x, 0, C[y,x]\n`x` <- y, -2, NA, 1 # note")
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choices('xy01.e-<>,`#[] \n\t\0"\u2028', k=rng.randint(0, 2))
        try:
            arrows = parse("".join(text), XY)
        except InputError as error:
            assert "line " in str(error)
        else:
            accepted += 1
            assert unnumbered(parse(write(arrows), XY)) == unnumbered(arrows)
    assert 100 < accepted < 2900


def test_reference_graphs_give_the_paths_of_r(reference):
    compared = 0
    for file in sorted((reference / "dsem").glob("*/case.json")):
        case = json.loads(file.read_text())
        if "expected" in case:
            columns = (file.parent / "data.csv").read_text().splitlines()[0].split(",")[1:]
            ours = parse(case["sem"], columns, case.get("covs", ()))
            theirs = [(path["path"], path["lag"], path["name"]) for path in case["expected"]["paths"]]
            assert [(a.path, a.lag, a.name or a.moderator) for a in ours] == theirs, file.parent.name
            compared += 1
    assert compared > 30


@pytest.mark.parametrize(
    "text",
    [
        "sea ice\t->\t\u00e9t\u00e9\t1\tb\t0.5",
        "sea ice -> \u00e9t\u00e9\t\t1 \t b\t0,5\t\r\n\t\t",
        "sea ice -> \u00e9t\u00e9;1;b;0,5;\r\n;;;",
        '"sea ice -> \u00e9t\u00e9, 1, b, 0.5",,\n,,',
        "sea\u00a0ice -> e\u0301te\u0301\t,\t1\t,\tb,\t0.5",
    ],
)
def test_graphs_from_a_spreadsheet(text):
    variables = ["sea ice", "\u00e9t\u00e9"]
    assert parse(text, variables)[0] == Arrow(*variables, False, 1, "b", 0.5, None, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parse("x -> y;0;NA;1,500", "xy"), "not '1,500'"),
        (lambda: parse("x -> y\t0\t\t1", "xy"), "the name is a number"),
        (lambda: parse("x -> y, 0, b\x1b[0m", "xy"), "invisible character"),
        (lambda: parse("x -> y, 1990, b", "xy"), "limit of 1,000"),
        (lambda: parse("x -> y, 0, b\n" * 100_001, "xy"), "limit of 100,000 arrows"),
        (lambda: parse("x" * 1_000_001, "xy"), "limit of 1,000,000 characters"),
        (lambda: sceam.var_graph(["x"], lags=10**9), "limit of 1,000"),
        (lambda: sceam.var_graph(map(str, range(1000))), "limit is 100,000"),
        (lambda: sceam.dfa_graph(["x"], 10**9), "limit of 5,000"),
        (lambda: sceam.DSEM("", pd.DataFrame(1.0, [0, 150_000], range(200))), "20,000,000 cells"),
        (lambda: sceam.DSEM("", pd.DataFrame({"x": [1.0]}), latent=map(str, range(5000))), "5,000 variables"),
    ],
)
def test_ambiguous_and_oversized_graphs_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_random_tokens_are_read_consistently_or_refused():
    """Unlike damage to a sound line, this reaches the separators, quotes and equations."""
    rng, read = random.Random(7), 0
    tokens = [*'xy01,;\t "`#[]()*+=\n', "->", "<->", "NA", "lag", "0,5", "\u00e9", "\u2212"]
    for _ in range(4000):
        parts = list(rng.choice([["x", "->", "y", ";", "1", ";", "b", ";", "2"], ["y", "=", "b", "*", "x"]]))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(parts))
            parts[at : at + rng.randint(0, 1)] = [rng.choice(tokens)]
        text = "".join(parts)
        try:
            arrows = parse(sceam.equations_graph(text) if "*" in text else text, "xy")
        except InputError as error:
            assert "line" in str(error)
            continue
        read += 1
        assert write(parse(write(arrows), "xy")) == write(arrows)
    assert read > 200
