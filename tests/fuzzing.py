"""Damaged input for each reader, which must give a result or an InputError.

`python -m tests.fuzzing SECONDS [READER ...]` runs each for that long, from a new seed.
"""

import io
import itertools
import random
import re
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl

import sceam
from assessments import age_structured as age
from assessments import goa_pollock, sam
from sceam.dsem.notation._arrows import parse, variables_in, write

from .assessments.goa_pollock.helpers import dat_fields, dat_text
from .assessments.sam.files import write_stock

NUMBERS = (
    "0 -1 1 2 3 12 13 0.5 -999 9999 99.99 1e9 1e15 1e308 -1e308 1e-320 1e999 nan inf 1,200 1.200,5 10000000000000000000"
)
MARKS = [*",;\t\n\r\"'#` .-+*=()[]<>\0\u00f8\u00a0\u2212\u0663\u00b2\ufeff\u200b\x0c\x1c\u2028", "", "\n\n", "NA"]
TABLES = [
    'Title\nyear,x,y,note\n,m,kg,\n1990,1.5,,late\n1991,-2,"1,200.5",\n1993,0,3,\nSource: none',
    "Index\nYear  Jan  Feb  Mar\n2000  1.0  2.0  3.0\n2001  4.0 -5.0  6.0\n2002  7.0",
    " SEAS YR a\n DJF 1950 1.5\n JFM 1950 2\n FMA 1950 3\n DJF 1951 4",
    "Time,Var,Value,EPU\n" + "".join(f"{y},{v},0.5,{e}\n" for e in "AB" for v in "ab" for y in (2000, 2001)),
    "year;month;day;x;date\n2000;1;1;1,5;2000-01-01\n2000;1;2;2;2000-01-02\n2000;2;1;3;2000-02-01",
    "time\tx\n1993.11\t1\n1993.12\t2\n1994.01\t3",
    '"","date","x"\n"1",31/01/2020,1\n"2",29/02/2020,2',
    "2000 2001\n2000" + " 1.5" * 12 + "\n2001" + " 2.5" * 12 + "\n-99.99\nnotes",
    "year,quarter,x\n1990,1,1\n1990,2,2\n1991,4,3",
    "1990,1\n1991,2",
]
TABLE_WORDS = (
    "year time date month season quarter value variable note x Jan DJF Q1 2020-01-31 0000-01 9999-12-31 199301 sep="
)
OPTIONS = {
    "time": ["year", "x", "date"],
    "missing": [[-999], [0, 1e308]],
    "real": [True, [9999]],
    "columns": ["x", ["a", "a_B"], []],
    "names": [["year", "x"], ["SEAS", "YR", "a"]],
    "names_from": ["Var", ["EPU", "Var"], "x"],
    "values_from": ["Value", "x"],
    "stack": ["s"],
    "day_first": [True],
    "decimal": [".", ","],
}
GRAPH = "x -> y, 1, b, 0.5  # one\n`a b` <-> y, 0, c\ny <- z; 0; NA; 1,5\nx -> z, -1, y\nx <-> x, 0, sd"
EQUATIONS = "y = b(0.3)*x + rho*lag[y, 1]\nz = 1*y +\n -0.5*lag[`a b`, 2]\nV(y) = s; C(y, z) = g(1e-1)"
GRAPH_WORDS = "x y z -> <-> <- lag lag[x,1] V(x) C(x,y) `` `x`"
XML_WORDS = 'A1 B3 XFD1048576 A1:C9 A0 t="s" t="str" t="d" t="b" t="e" <f>1</f> <f/> <v/> <v>0</v> s="1"'


def damaged(rng, text, words=""):
    """The text with a few words, characters or lines replaced, added, dropped or repeated."""
    choices = [*NUMBERS.split(), *words.split()]
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        kind, at = rng.random(), rng.randrange(len(text) + 1)
        if kind < 0.45 and (word := re.compile(r"(?<![\w.-])[\w.-]+").search(text, at)):
            text = text[: word.start()] + rng.choice(choices) + text[word.end() :]
        elif kind < 0.8:
            text = text[:at] + rng.choice(rng.choice([MARKS, choices])) + text[at + rng.choice([0, 0, 1, 5, 50]) :]
        else:
            lines = text.split("\n")
            k = rng.randrange(len(lines))
            lines[k : k + rng.randrange(3)] = rng.choices(lines, k=rng.randrange(3))
            text = "\n".join(lines)
    return text


def encoded(rng, text):
    return text.encode(rng.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace")


def check_table(rng, path):
    options = {name: rng.choice(values) for name, values in OPTIONS.items() if rng.random() < 0.05}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        table = sceam.read_series(path, **options)
        assert table.index.is_unique and table.index.is_monotonic_increasing and table.columns.is_unique
        assert table.size and (table.dtypes == "float64").all() and not np.isinf(table.to_numpy()).any()
        if rng.random() < 0.1:
            sceam.yearly(table, rng.choice(["DJF", "JFM", 1]))


def tables(path):
    def case(rng):
        path.write_bytes(encoded(rng, damaged(rng, rng.choice(TABLES), TABLE_WORDS)))
        check_table(rng, path)

    return case


def workbooks(path):
    book = openpyxl.Workbook()
    for row in (["Title"], ["year", "x", "y", "note"], [1990, 1.5, 2, "late"], [1991, "NA", 3]):
        book.active.append(row)
    book.active.merge_cells("A1:C1")
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}

    def case(rng):
        chosen = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * 30])
        values = list(re.finditer(r'(?<=<v>)[^<]*|(?<=<t>)[^<]*|(?<==")[^"]*', text := parts[chosen]))
        if rng.random() < 0.7:
            value = rng.choice(values[-30:])
            new = rng.choice(f"{NUMBERS} {TABLE_WORDS} A1 B3 XFD1048576 A1:C9 C4:A1 A:C s str d b e n".split())
            text = text[: value.start()] + new + text[value.end() :]
        else:
            text = damaged(rng, text, XML_WORDS)
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            for name, part in (parts | {chosen: text}).items():
                archive.writestr(name, part)
        path.write_bytes(content.getvalue())
        check_table(rng, path)

    return case


def arrows(path):
    def case(rng):
        names = ["x", "y", "z", "a b"]
        found = parse(damaged(rng, GRAPH, GRAPH_WORDS), names)
        assert write(parse(write(found), names)) == write(found)

    return case


def equations(path):
    def case(rng):
        text = sceam.equations_graph(damaged(rng, EQUATIONS, GRAPH_WORDS))
        parse(text, variables_in(text))

    return case


def dat(path):
    text = dat_text(dat_fields(goa_pollock.synthetic()[0]))
    return _stock(path, text, goa_pollock.read_dat)


def asap3(path):
    age.write_asap3(age.synthetic()[0], path)
    return _stock(path, path.read_text(), age.read_asap3)


def ices(path):
    folder = write_stock(sam.synthetic(12), path)
    texts = {one: one.read_text() for one in sorted(folder.iterdir())}

    def case(rng):
        file = rng.choice([*texts, *[folder / "model.cfg", folder / "survey.dat"] * 4])
        file.write_bytes(encoded(rng, damaged(rng, texts[file], '$corFlag $keyLogFsta $constRecBreaks "US" "AR" 2020')))
        try:
            model = sam.Assessment(sam.read_stock(folder), sam.read_config(folder / "model.cfg"))
            assert model.parameters() and model.processes()
        finally:
            file.write_text(texts[file])

    return case


def _stock(path, text, read):
    # By field, or else the large matrices would take nearly all the damage.
    fields = re.split(r"(?m)^(?=#)", text)

    def case(rng):
        changed = list(fields)
        for at in rng.sample(range(len(fields)), rng.choice([1, 1, 2])):
            title, _, body = fields[at].partition("\n")
            body = damaged(rng, body) if rng.random() < 0.8 else re.sub(r"\S+", rng.choice(NUMBERS.split()), body)
            changed[at] = f"{title}\n{body}\n"
        path.write_bytes(encoded(rng, "".join(changed)))
        assert read(path).years.size

    return case


READERS = {reader.__name__: reader for reader in (tables, workbooks, arrows, equations, dat, asap3, ices)}


def outcomes(reader, folder, seeds):
    """For each seed, whether the input was read. Any error but an InputError is raised, and so is any warning."""
    case = READERS[reader](Path(folder) / "input")
    for seed in seeds:
        try:
            with warnings.catch_warnings(action="error"):
                case(random.Random(seed))
        except sceam.InputError:
            yield False
        except Exception as error:
            error.add_note(f"With the seed {seed} for {reader}.")
            raise
        else:
            yield True


if __name__ == "__main__":
    for name in sys.argv[2:] or READERS:
        end, first = time.monotonic() + float(sys.argv[1]), random.randrange(10**9)
        with tempfile.TemporaryDirectory() as scratch:
            seeds = itertools.takewhile(lambda _, end=end: time.monotonic() < end, itertools.count(first))
            read = list(outcomes(name, scratch, seeds))
        print(f"{name}: {len(read):,} inputs, of which {sum(read):,} were read")
