"""Synthetic stocks, each fitted once in a process."""

import contextlib
import functools
import io
import tempfile

import sceam
from assessments import age_structured as age
from assessments import goa_pollock, sam
from sceam.cli import main, project_model

CLIMATE = "temperature -> temperature, 1, rho\ntemperature -> recdev, 1, effect"


@functools.cache
def general():
    return sceam.fit(age.Assessment(age.synthetic()[0], bias_correction=True))


@functools.cache
def linked():
    """Temperature drives recruitment."""
    data, covariates = age.synthetic()
    dsem = sceam.DSEM(CLIMATE, covariates, family=sceam.Normal(sd=0.1), latent="recdev")
    return sceam.fit(sceam.couple(age.Assessment(data, bias_correction=True), dsem, {"recruitment": "recdev"}))


@functools.cache
def with_curve():
    return sceam.fit(age.Assessment(age.synthetic()[0], recruitment="beverton_holt", bias_correction=True))


@functools.cache
def of_sam():
    return sceam.fit(sam.Assessment(sam.synthetic(20)))


@functools.cache
def pollock():
    return sceam.fit(goa_pollock.Assessment(goa_pollock.synthetic()[0]))


@functools.cache
def plug_in(graph="food"):
    """The quick start's."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        main(["init", folder])
        return sceam.fit(project_model(folder, graph)).labelled(synthetic=True)


def points(fit, basis=None):
    return sceam.reference_points(fit, basis).table["estimate"]


def paths(study, variable, procedure=None, column="truth"):
    """Replicates by years."""
    rows = study.trajectories
    rows = rows[(rows["variable"] == variable) & (rows["procedure"] == (procedure or study.procedures[0]))]
    return rows.pivot(index="replicate", columns="time", values=column)
