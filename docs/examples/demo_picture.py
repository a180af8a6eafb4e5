"""Draws docs/demo.png: the causal graph and the stock of `sceam demo`, whose data are SYNTHETIC."""

import io
from pathlib import Path

from PIL import Image

import sceam
from assessments import goa_pollock

data, indicators = goa_pollock.synthetic(1)
dsem = sceam.DSEM(goa_pollock.GRAPHS["moderate"], indicators, family=sceam.Normal(sd=0.1), latent=["recdev"])
fit = sceam.fit(sceam.couple(goa_pollock.Assessment(data), dsem, links={"recruitment": "recdev"}))
fit = fit.labelled(synthetic=True)

graph = sceam.plots.graph(fit)
stock = sceam.plots.derived(fit, ["ssb", "f", "recruitment"], forecast=sceam.forecast(fit, 5, draws=1000, seed=1))
stock.set_size_inches(6.5, graph.get_figheight())

halves = []
for figure in (graph, stock):
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    halves.append(Image.open(buffer))
picture = Image.new("RGB", (sum(half.width for half in halves), halves[0].height), "white")
picture.paste(halves[0])
picture.paste(halves[1], (halves[0].width, 0))
picture.quantize(256).save(Path(__file__).parents[1] / "demo.png", optimize=True)
