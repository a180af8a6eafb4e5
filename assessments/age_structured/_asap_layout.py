"""The fields of an ASAP3 input file, in order. The reader and the writer both follow this list."""

from collections.abc import Callable, Iterator

from ._arrays import MAX_AGES, MAX_YEARS, MIN_AGES, MIN_YEARS

CHECK_VALUE = -23456
SYNTHETIC = "# SYNTHETIC DATA, which say nothing about any real stock"

# Far above real use: they stop a misplaced number from being taken for a count.
COUNTS = {
    "number of years": (MIN_YEARS, MAX_YEARS),
    "first year": (1, 9000),
    "number of ages": (MIN_AGES, MAX_AGES),
    "number of fleets": (1, 100),
    "number of selectivity blocks": (1, 1000),
    "number of indices": (0, 500),
    "number of weight matrices": (1, 1000),
    "final projection year": (-9999, 9999),
}

PHASES = (
    "first-year F",
    "F deviations",
    "recruitment deviations",
    "first-year numbers",
    "catchability",
    "catchability deviations",
    "stock-recruit scale",
    "steepness",
)

# The rows of a selectivity table after those of the ages.
LIMB_ROWS = {2: slice(0, 2), 3: slice(2, 6)}


def fields(count: Callable[[str], int]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each field's name and shape. `count` gives one of `COUNTS`, once that field has gone by."""

    def each(shape: tuple[int, ...], *names: str) -> Iterator[tuple[str, tuple[int, ...]]]:
        return ((name, shape) for name in names)

    def numbered(name: str, how_many: int, *shape: int) -> Iterator[tuple[str, tuple[int, ...]]]:
        return ((f"{name} {number}", shape) for number in range(1, how_many + 1))

    def penalty(name: str, *shape: int) -> Iterator[tuple[str, tuple[int, ...]]]:
        return each(shape, f"lambda of {name}", f"CV of {name}")

    yield from each((), *list(COUNTS)[:6])
    years, first, ages, fleets, blocks, indices = map(count, list(COUNTS)[:6])
    yield "natural mortality", (years, ages)
    yield from each((), "fecundity option", "spawning time")
    yield "maturity", (years, ages)
    yield "number of weight matrices", ()
    yield from numbered("weight matrix", count("number of weight matrices"), years, ages)
    yield "weight pointers", (2 * fleets + 4,)

    yield from numbered("selectivity blocks of fleet", fleets, years)
    yield "selectivity forms", (blocks,)
    yield from numbered("selectivity of block", blocks, ages + 6, 4)
    yield from each((fleets,), "first selected ages", "last selected ages")
    yield "ages of mean F", (2,)
    yield from each((), "F report option", "likelihood constants flag")
    yield "release mortality", (fleets,)
    yield from numbered("catch of fleet", fleets, years, ages + 1)
    yield from numbered("discards of fleet", fleets, years, ages + 1)
    yield from numbered("released share of fleet", fleets, years, ages)

    settings = ["units", "composition units", "weight pointers", "months", "fleet links", "selectivity forms"]
    settings += ["first ages", "last ages", "composition switches", "switches"]
    yield from each((indices,), *(f"index {name}" for name in settings))
    yield from numbered("selectivity of index", indices, ages + 6, 4)
    yield from numbered("data of index", indices, years, ages + 4)

    yield from each((), *(f"phase of {name}" for name in PHASES))
    yield "CV of recruitment", (years,)
    yield "lambda of indices", (indices,)
    yield from each((fleets,), "lambda of catch", "lambda of discards")
    yield from each((years, fleets), "catch CV", "discard CV", "catch sample size", "discard sample size")
    yield from penalty("first-year F", fleets)
    yield from penalty("F deviations", fleets)
    yield from penalty("first-year numbers")
    yield "lambda of recruitment", ()
    yield from penalty("catchability", indices)
    yield from penalty("catchability deviations", indices)
    yield from penalty("steepness")
    yield from penalty("stock-recruit scale")

    yield "first-year numbers flag", ()
    yield "guess of first-year numbers", (ages,)
    yield "guess of first-year F", (fleets,)
    yield "guess of catchability", (indices,)
    yield from each((), "stock-recruit scale flag", "guess of stock-recruit scale", "guess of steepness", "maximum F")
    yield from each((), "ignore-guesses flag", "projection flag")
    yield "directed fleet flags", (fleets,)
    yield "final projection year", ()
    yield "projection settings", (max(count("final projection year") - (first + years - 1), 0), 5)
    yield from each((), *(f"MCMC {name}" for name in ("flag", "year option", "iterations", "thinning", "seed")))
    yield from each((), *(f"recruitment output {name}" for name in ("option", "first year", "last year")))
    yield from each((), "export flag", "check value")
