import functools
import itertools
import json

import numpy as np
import pytest

from assessments.goa_pollock import GRAPHS
from sceam import InputError
from sceam.causal._independences import Claim, adjustment_sets, independence_claims
from sceam.dsem.notation._arrows import Arrow, parse, variables_in

backdoor_sets = functools.partial(adjustment_sets, "back-door")
frontdoor_sets = functools.partial(adjustment_sets, "front-door")


def graph(*paths):
    """Arrows and variables from paths like "a -> b" and "a -> b, 1"."""
    paths = [path if "," in path else f"{path}, 0" for path in paths]
    text = "\n".join(path if path.count(",") > 1 else f"{path}, p{k}" for k, path in enumerate(paths))
    variables = sorted(variables_in(text))
    return parse(text, variables), variables


def test_claims_of_a_chain():
    (claim,) = independence_claims(*graph("a -> b", "b -> c", "a -> c, 3, NA, 0"))
    assert claim == Claim("a", "c", 0, (("b", 0),))
    assert claim.arrows == (("a", "c", 0), ("b", "c", 0))


def test_a_moderator_is_a_parent():
    claims = independence_claims(*graph("x -> y, 0, m", "m <-> m"))
    assert [{claim.source, claim.target} for claim in claims] == [{"m", "x"}]


def test_two_headed_arrows_break_claims():
    assert independence_claims(*graph("a -> b", "b -> c", "b <-> c")) == []
    assert independence_claims(*graph("a <-> b", "c <-> b")) == []
    assert independence_claims(*graph("b <-> a", "b <-> c")) == [Claim("a", "c", 0, ())]


@pytest.mark.parametrize("paths", [["a -> b", "b -> a"], ["a -> b, 1", "b -> a, -1"], ["a -> b, 0, b"]])
def test_cycles_are_refused(paths):
    with pytest.raises(InputError, match="loop"):
        independence_claims(*graph(*paths))


@pytest.mark.parametrize("name", ["dsep_complete", "dsep_lagged", "bering_sea"])
def test_claims_match_r(reference, name):
    folder = reference / "dsem" / name
    case = json.loads((folder / "case.json").read_text())
    variables = (folder / "data.csv").read_text().splitlines()[0].split(",")[1:]
    models = [{"sem": case["sem"], **case["expected"]}, case["expected"].get("wrong_model")]
    for model in filter(None, models):
        assert independence_claims(parse(model["sem"], variables), variables) == [
            Claim(test["from"], test["to"], test["lag"], tuple((g["variable"], g["lag"]) for g in test["given"]))
            for test in model["test_dsep"]["by_test"]["tests"]
        ]


def test_textbook_backdoor_sets():
    assert backdoor_sets(*graph("z -> x", "z -> y", "x -> y"), "x", "y", 0) == [(("z", 0),)]
    assert backdoor_sets(*graph("z -> x", "z -> y", "x -> y"), "x", "y", 0, unobserved=["z"]) == []
    collider = ["a -> x", "a -> m", "b -> m", "b -> y", "x -> y"]
    assert backdoor_sets(*graph(*collider), "x", "y", 0) == [()]
    assert backdoor_sets(*graph(*collider, "m -> x", "m -> y"), "x", "y", 0) == [
        (("a", 0), ("m", 0)),
        (("b", 0), ("m", 0)),
    ]


def test_textbook_frontdoor_sets():
    smoking = ["x -> m", "m -> n", "n -> y", "x <-> y"]
    assert backdoor_sets(*graph(*smoking), "x", "y", 0) == []
    assert frontdoor_sets(*graph(*smoking), "x", "y", 0) == [(("m", 0),), (("n", 0),)]
    assert frontdoor_sets(*graph(*smoking), "x", "y", 0, unobserved=["m"]) == [(("n", 0),)]
    assert frontdoor_sets(*graph(*smoking, "x -> y"), "x", "y", 0) == []
    assert frontdoor_sets(*graph(*smoking, "w -> n", "w -> y"), "x", "y", 0) == [
        (("m", 0),),
        (("n", 0), ("w", 0)),
    ]


def test_confounding_from_before_the_window_is_seen():
    chain = graph(
        "u -> a, 2", "a -> b, 2", "b -> c, 2", "c -> x, 2", "u -> d, 2", "d -> e, 2", "e -> f, 2", "f -> y, 2"
    )
    assert backdoor_sets(*chain, "x", "y", 0) == [(("c", 2),), (("f", 2),)]
    assert backdoor_sets(*chain, "x", "y", 1) == [()]
    # With a lag of 2 alone, odd and even times never meet.
    alternate = graph("u -> u, 2", "u -> x", "u -> y")
    assert backdoor_sets(*alternate, "x", "y", 1, unobserved=["u"]) == [()]
    assert backdoor_sets(*alternate, "x", "y", 2, unobserved=["u"]) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("xx", "y", 0), "Did you mean 'x'"), (("x", "x", 0), "Give a lag"), (("x", "y", 0.5), "whole number")],
)
def test_bad_questions(arguments, message):
    with pytest.raises(InputError, match=message):
        backdoor_sets(*graph("x -> y"), *arguments)


class Population:
    """The exact effects and covariances of a linear graph, long after its start."""

    def __init__(self, arrows, variables, rng, times=40):
        self.variables, self.times = variables, times
        n = len(variables)
        paths, root = np.zeros((n * times, n * times)), np.eye(n)
        for arrow in arrows:
            cell = np.zeros((n, n))
            cell[variables.index(arrow.target), variables.index(arrow.source)] = rng.uniform(0.25, 0.5)
            if arrow.two_headed:
                root += cell
            else:
                paths += rng.choice([-1, 1]) * np.kron(cell, np.eye(times, k=-arrow.lag))
        self.effects = np.linalg.inv(np.eye(n * times) - paths)
        self.covariance = self.effects @ np.kron(root.T @ root, np.eye(times)) @ self.effects.T

    def at(self, variable, lag):
        return (self.variables.index(variable) + 1) * self.times - 10 - lag

    def slopes(self, response, predictors):
        cells = [self.at(*predictor) for predictor in predictors]
        return np.linalg.solve(self.covariance[np.ix_(cells, cells)], self.covariance[cells, self.at(*response)])


def random_graphs(count):
    rng = np.random.default_rng(3)
    for _ in range(count):
        variables, arrows = list("abcde"), []
        # Moving the variables' clocks apart gives negative lags without making loops.
        clock = dict(zip(variables, rng.random(5) < 0.1, strict=True))
        for source, target in itertools.product(variables, repeat=2):
            for lag, chance in enumerate([0.3 * (source < target), 0.4 if source == target else 0.08, 0.03]):
                if rng.random() < chance:
                    moved = lag + int(clock[source]) - int(clock[target])
                    arrows.append(Arrow(source, target, False, moved, "p", None))
            if source < target and rng.random() < 0.12:
                arrows.append(Arrow(*rng.permutation([source, target]).tolist(), True, 0, "g", None))
        variables = rng.permutation(variables).tolist()
        yield arrows, variables, Population(arrows, variables, rng), rng


def test_claims_hold_in_random_linear_graphs():
    slopes = [
        population.slopes((claim.target, 0), [(claim.source, claim.lag), *claim.given])[0]
        for arrows, variables, population, _ in random_graphs(60)
        for claim in independence_claims(arrows, variables)
    ]
    assert len(slopes) > 1000
    assert np.abs(slopes).max() < 1e-10


def test_adjustment_gives_the_total_effect_in_random_linear_graphs():
    backdoors = frontdoors = 0
    for arrows, variables, population, rng in random_graphs(80):
        for _ in range(6):
            exposure, outcome, hidden = rng.permutation(variables)[:3].tolist()
            lag = int(rng.integers(3))
            cause, effect = (exposure, lag), (outcome, 0)
            truth = population.effects[population.at(*effect), population.at(*cause)]
            for members in backdoor_sets(arrows, variables, exposure, outcome, lag, [hidden], limit=3):
                assert hidden not in dict(members)
                assert population.slopes(effect, [cause, *members])[0] == pytest.approx(truth, abs=1e-10)
                for fewer in itertools.combinations(members, len(members) - 1) if members else []:
                    assert abs(population.slopes(effect, [cause, *fewer])[0] - truth) > 1e-13
                backdoors += bool(members)
            for members in frontdoor_sets(arrows, variables, exposure, outcome, lag, [hidden]):
                first = [population.slopes(member, [cause])[0] for member in members]
                second = population.slopes(effect, [cause, *members])[1:]
                assert np.dot(first, second) == pytest.approx(truth, abs=1e-10)
                frontdoors += bool(members)
    assert backdoors > 100
    assert frontdoors > 10


def test_adjustment_in_the_pollock_graph():
    variables = variables_in(GRAPHS["complex"])
    arrows = parse(GRAPHS["complex"], variables)
    population = Population(arrows, variables, np.random.default_rng(0))
    truth = population.effects[population.at("recdev", 0), population.at("larvae", 3)]
    sets = backdoor_sets(arrows, variables, "larvae", "recdev", 3, unobserved=["recdev"], limit=5)
    slopes = [population.slopes(("recdev", 0), [("larvae", 3), *members])[0] for members in sets]
    assert slopes == pytest.approx([truth] * 5, abs=1e-10)
