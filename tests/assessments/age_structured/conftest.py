import dataclasses

import numpy as np
import pandas as pd
import pytest

from assessments import age_structured as age


@pytest.fixture(scope="session")
def data():
    return age.synthetic()[0]


@pytest.fixture(scope="session")
def varied(data):
    """The synthetic stock with every kind of input: changing biology, blocks, gaps, units and a closed fleet."""
    rng, years, ages = np.random.default_rng(0), data.years, data.ages

    def changing(base):
        return pd.DataFrame(np.asarray(base) * rng.uniform(0.8, 1.0, (years.size, ages.size)), years, ages)

    trawl, gillnet, survey = *data.fleets.values(), data.indices["survey"]
    fleets = {
        "trawl": dataclasses.replace(
            trawl,
            weight=changing(data.weight),
            selectivity={1990: age.Logistic(), 2005: age.DoubleLogistic(width=0.4)},
        ),
        "gillnet": dataclasses.replace(
            gillnet, catch=gillnet.catch.where(years > 1992, 0.0), ages=gillnet.ages.loc[1995:], weight=1.1
        ),
    }
    indices = {
        "survey": dataclasses.replace(survey, values=survey.values[::2], ages=survey.ages[::3], timing=0.25),
        "cpue": dataclasses.replace(
            survey,
            cv=pd.Series(rng.uniform(0.1, 0.5, years.size), years),
            timing=None,
            units="biomass",
            age_units="biomass",
            age_range=(2, 5),
            weight=changing(data.weight),
            selectivity=age.ByAge(full=[3], fixed={2: 0.4}),
        ),
    }
    biology = {name: changing(getattr(data, name)) for name in ("natural_mortality", "maturity", "weight")}
    return dataclasses.replace(data, fleets=fleets, indices=indices, **biology)


@pytest.fixture(scope="session")
def discarding(data):
    """The synthetic stock with made-up discards in the trawl, and a gillnet whose oldest fish go uncounted."""
    trawl, gillnet = data.fleets.values()
    released = pd.Series([0.9, 0.5, 0.2, 0.05, 0.05, 0.05], data.ages)
    dead, weight = trawl.ages * (0.6 * released / (1 - released)), 0.8 * data.weight
    values = (trawl.catch * (dead @ weight.to_numpy()) / (trawl.ages @ data.weight.to_numpy())).loc[1995:]
    discards = age.Discards(
        released, mortality=0.6, values=values, cv=0.2, ages=dead.loc[2000:], sample_size=50, weight=weight
    )
    fleets = {
        "trawl": dataclasses.replace(trawl, discards=discards),
        "gillnet": dataclasses.replace(gillnet, age_range=(1, 5), selectivity=age.ByAge([4], {6: 0.4})),
    }
    return dataclasses.replace(data, fleets=fleets)
