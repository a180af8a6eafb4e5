"""A stock as ICES files."""

from assessments.sam._stock import MEANINGS

CONFIG = """# A made-up configuration
$minAge
 1
$maxAge
 6
$maxAgePlusGroup
 1 0 0
$keyVarF
# a comment
 0 1 1 1 1 1
 -1 -1 -1 -1 -1 -1
 -1 -1 -1 -1 -1 -1
$corFlag
 1
$obsCorStruct
 "ID" "AR" "ID"
$keyCorObs
 NA NA NA NA NA
 0 0 1 1 -1
 NA NA NA -1 -1
$keyVarLogP

$noScaledYears
 1
$keyScaledYears
 2020
$keyParScaledYA
 0 0 0 0 0 0
$fbarRange
 2 4
$fracMixF
 0
"""


def _span(labels):
    return f"{labels[0]} {labels[-1]}"


def _rows(table, first=""):
    return [first + " ".join(f"{value:.10g}" for value in row) for row in table.fillna(-1).to_numpy()]


def write_stock(stock, folder):
    folder.mkdir(exist_ok=True)
    for name in MEANINGS:
        table = 0 * stock.nm if getattr(stock, name) is None else getattr(stock, name)
        lines = [f"SYNTHETIC {MEANINGS[name]}", "1 2", _span(table.index), _span(table.columns), "1", *_rows(table)]
        (folder / f"{name}.dat").write_text("\n".join(lines) + "\n")
    lines = ["SYNTHETIC surveys", str(100 + len(stock.surveys))]
    for one in stock.surveys:
        lines += [one.name, _span(one.index.index), f"1 1 {one.time} {one.time}", _span(one.index.columns)]
        lines += _rows(one.index, "1 ")
    (folder / "survey.dat").write_text("\n".join(lines) + "\n")
    (folder / "model.cfg").write_text(CONFIG)
    return folder
