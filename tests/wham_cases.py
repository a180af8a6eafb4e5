"""WHAM's state-space fits of Southern New England yellowtail flounder, as sceam models."""

import json
from pathlib import Path

import pandas as pd

import sceam
from assessments import age_structured as age

CASES = (
    "naa_iid",
    "naa_ar1_age",
    "naa_ar1_year",
    "naa_2dar1",
    "selectivity_2dar1",
    "mortality_2dar1",
    "catchability_ar1",
    "equilibrium_dirichlet",
    "logistic_normal_ar1",
    "covariate_2dar1",
)
CEILING = 1000.0  # of WHAM's catchabilities


def deviations(text, **settings):
    """From words such as "2D AR1", "shared, AR1 over years" or "age and year"."""
    text = text.lower()
    years, ages = ("2d" in text or any(word in text for word in words) for words in (["year"], ["age", "parameter"]))
    shared = "shared" in text
    return age.Deviations(
        over_years="ar1" if years else None, over_ages="ar1" if ages and not shared else None, shared=shared, **settings
    )


def curve(settings):
    fixed = settings.get("fixed") or {}
    if settings["form"] == "by age":
        held = {int(key.removeprefix("age")): value for key, value in fixed.items()}
        return age.ByAge([k for k, v in held.items() if v == 1], {k: v for k, v in held.items() if v != 1})
    return {"logistic": age.Logistic, "double logistic": age.DoubleLogistic}[settings["form"]](**fixed)


def likelihood(text):
    kind = text.split(",")[0].lower().replace("-", "_").replace(" ", "_")
    return f"{kind}_saturating" if "saturating" in text else kind


def of_numbers(configuration, all_ages):
    both = deviations(configuration.get("numbers_correlation", "none"))
    if all_ages and not configuration.get("recruitment_decoupled", True):
        return {"numbers": both}
    return {"recruitment": age.Deviations(over_years=both.over_years)} | ({"survival": both} if all_ages else {})


def build(configuration, folder):
    """The model for the `configuration` of a reference case, whose data files are in the `folder`."""
    data = age.read_asap3(Path(folder) / configuration["data_file"])
    names = {"fleet": next(iter(data.fleets))} | {f"index{k}": name for k, name in enumerate(data.indices, start=1)}
    all_ages, mortality = configuration["random_numbers_at_age"] == "all ages", configuration["natural_mortality"]
    varying = of_numbers(configuration, all_ages)
    if mortality["random_effects"] != "none":
        varying["mortality"] = deviations(mortality["random_effects"])
    for key, settings in configuration["selectivity"].items():
        if settings.get("random_effects", "none") != "none":
            on = [int(one[3:]) if one[:3] == "age" else one for one in settings.get("random_effects_on", ())]
            varying[f"{names[key]}_selectivity"] = deviations(settings["random_effects"], on=on or None)
    for key, text in configuration["catchability_random_effects"].items():
        if text != "none":
            varying[f"{names[key]}_catchability"] = deviations(text, ceiling=CEILING)
    used = {names[key]: text for key, text in configuration["compositions"].items() if text != "not used"}
    stock = age.Assessment(
        data,
        recruitment=configuration["recruitment"].lower().replace("-", "_"),
        random_ages="all" if all_ages else "recruits",
        deviations=varying,
        first_year=configuration["first_year_numbers"],
        estimate_m=mortality["mean"].startswith("estimated"),
        compositions={name: likelihood(text) for name, text in used.items()},
        zeros={name: "pooled" for name, text in used.items() if "pooled" in text},
        bias_correction={
            (False, False): False,
            (True, True): True,
            (True, False): "process",
            (False, True): "observations",
        }[configuration["bias_correct_process"], configuration["bias_correct_observation"]],
        selectivity={names[key]: curve(settings) for key, settings in configuration["selectivity"].items()},
    )
    if (covariate := configuration.get("covariate")) is None:
        return stock
    table = pd.read_csv(Path(folder) / covariate["file"], index_col=0)
    table = table.loc[covariate.get("first_year") : covariate.get("last_year")]
    walk = "walk" in covariate["process"]
    graph = f"""
        CPI -> CPI, 1, {"NA, 1" if walk else "phi"}
        CPI <-> CPI, 0, sigma
        CPI -> effect, {covariate["lag"]}, beta
        effect <-> effect, 0, NA, 0
    """
    family = sceam.Normal(sd=table["CPI_sigma"])
    dsem = sceam.DSEM(graph, table[["CPI"]], family=family, latent="effect", stationary=[] if walk else ["CPI"])
    return sceam.couple(stock, dsem, {"expected_recruitment": "effect"})


def load(reference, name):
    """The stored results, and the model."""
    case = json.loads((reference / "wham" / name / "case.json").read_text())
    return case, build(case["configuration"], reference / "yellowtail")
