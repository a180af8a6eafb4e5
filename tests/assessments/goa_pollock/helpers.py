"""Input files written from the synthetic stock, and the likelihood of an assessment by component."""

import dataclasses

import jax
import numpy as np

from assessments.goa_pollock._data import Compositions
from sceam.compiler._options import safe_options


def compiled(function):
    return jax.jit(function, compiler_options=safe_options())


def starts(stock):
    return {name: np.asarray(parameter.start) for name, parameter in stock.parameters().items()}


def evaluate(stock, params, recdev):
    """The negative log likelihood by component, and the derived series."""
    years = stock.years[0] + np.arange(len(recdev))
    prediction = stock.predict(params, {"recruitment": recdev}, years)
    terms = {**prediction.observations, **prediction.priors}
    return {name: -each.distribution.log_prob(each.value).sum() for name, each in terms.items()}, dict(
        prediction.derived
    )


def run(stock, params, recdev):
    return jax.tree.map(np.asarray, compiled(lambda *args: evaluate(stock, *args))(params, recdev))


def dat_fields(data):
    """The fields of an input file, in order, as arrays that a test may change."""
    fields = {"years": data.years[[0, -1]], "ages": [1, 10], "bins": [3, 7, 4]}

    def index(name, table):
        fields.update({f"{name} n": table.years.size, f"{name} years": table.years})
        fields.update({f"{name} values": table.values, f"{name} sd": table.log_sd})

    def compositions(name, fleet, n_bins, walk=None):
        unfitted = Compositions(data.years[:1], np.zeros(1), np.full((1, n_bins), 1 / n_bins), np.ones(1))
        tables = {"ages": fleet.ages, "lengths": getattr(fleet, "lengths", None) or unfitted}
        for kind, table in tables.items():
            fields.update({f"{name} {kind} n": table.years.size, f"{name} {kind} years": table.years})
            fields[f"{name} {kind} sizes"] = table.sample_sizes
            if kind == "ages" and name != "adfg":
                fields[f"{name} youngest"] = table.first_bin
                fields[f"{name} oldest"] = np.full(table.years.size, 10)
        if walk is not None:
            fields[f"{name} walk"] = walk
        fields.update({f"{name} {kind}": table.proportions for kind, table in tables.items()})
        fields[f"{name} weight"] = fleet.weight

    fields.update({"catch": data.fishery.catch.values, "catch sd": data.fishery.catch.log_sd})
    compositions("fishery", data.fishery, 3, data.fishery.selectivity_walk_sd)
    for name, survey in data.surveys.items():
        if name == "summer_acoustic":
            index("age1", data.age1)
            index("age2", data.age2)
        index(name, survey.index)
        if survey.q_walk_sd is not None:
            fields[f"{name} walk"] = survey.q_walk_sd
        fields[f"{name} timing"] = survey.timing
        compositions(name, survey, 4 if name == "shelikof" else 7)
    fields["ageing error"] = data.ageing_error
    fields["length 1"] = np.full((10, 3), 1 / 3)
    fields["length 2"] = data.age_to_length
    fields["length 3"] = np.full((10, 4), 1 / 4)
    fields.update(maturity=data.maturity, target=data.target_f, b40=data.b40, unused=[1, 1], check=-999)
    return {name: np.array(values, dtype=float, ndmin=2) for name, values in fields.items()}


def dat_text(fields):
    lines = ["# Synthetic data, écrit… à la main"]
    for name, values in fields.items():
        lines += [f"# {name}", *(" ".join(f"{value:.17g}" for value in row) for row in values)]
    return "\n".join(lines) + "\n"


def assert_same_data(first, second):
    np.testing.assert_equal(
        *(dataclasses.asdict(dataclasses.replace(data, synthetic=False)) for data in (first, second))
    )
