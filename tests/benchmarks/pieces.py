"""What each hand-written piece of the compiler layer gains: `python -m tests.benchmarks.pieces`."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from ..conftest import ROOT

REFERENCE = Path(os.environ.get("SCEAM_REFERENCE", ROOT.parent / "shared" / "reference"))
WORK = {
    "pollock": ("pollock_steps", REFERENCE),
    "Bering Sea": ("dsem", REFERENCE, "bering_sea"),
    "yellowtail": ("yellowtail", REFERENCE, "ex1_m3"),
    "5,000 times": ("scaling", 5000),
}
SHOWN = ("first fit", "compilation", "repeat", "gradient", "replicate", "fit with errors", "peak GB")


class Without(NamedTuple):
    """How to do without a piece, and the work that shows it."""

    work: str
    plain: str = ""  # for SCEAM_PLAIN
    first: str = ""  # Python code to run first
    filled: bool = False  # whether both sides start from a filled cache


JAX_CACHE = """
import os, jax
jax.config.update("jax_compilation_cache_dir", os.environ["SCEAM_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
os.environ["SCEAM_CACHE"] = "off"
"""
FOLX = "from sceam.laplace.terms import _dense; from tests.benchmarks import peers; _dense.laplacians = peers.by_folx"
PIECES = {
    "kernels": Without("pollock", "kernels"),
    "laplacian": Without("yellowtail", "laplacian"),
    "folx": Without("yellowtail", first=FOLX),
    "staging": Without("pollock", "staging"),
    "interpreter": Without("Bering Sea", "interpreter"),
    "dispatch": Without("Bering Sea", "dispatch"),
    "options": Without("Bering Sea", "options"),
    "unrolling": Without("pollock", first="from sceam.compiler import _options; _options._intercept = None"),
    "cache": Without("pollock", first=JAX_CACHE, filled=True),
    "allocator": Without("5,000 times", "allocator"),
    "collector": Without("Bering Sea", "collector", filled=True),
}


def run(way, cache):
    code = f"{way.first}\nimport runpy; runpy.run_module('tests.benchmarks.work', run_name='__main__')"
    settings = {"PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1", "SCEAM_PLAIN": way.plain, "SCEAM_CACHE": cache}
    command = [sys.executable, "-c", code, *map(str, WORK[way.work])]
    return json.loads(subprocess.check_output(command, env=os.environ | settings, cwd=ROOT))


def compare(without, rounds):
    """The medians with the piece and without it. They run in turns, since the machine's speed drifts."""
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        sides = [
            (Without(without.work), one if without.filled else "off"),
            (without, other if without.filled else "off"),
        ]
        results = [[run(*side) for side in sides] for _ in range(rounds + without.filled)][without.filled :]
    names = [name for name in SHOWN if name in results[0][0]]
    return {name: [statistics.median(pair[side][name] for pair in results) for side in (0, 1)] for name in names}


def main():
    parser = argparse.ArgumentParser(
        description="CPU seconds with each piece and without it. Needs the reference data."
    )
    parser.add_argument(
        "pieces", nargs="*", help=f"{', '.join(PIECES)}; folx must be installed, and runs only if named"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--work", choices=WORK, help="in place of each piece's own")
    options = parser.parse_args()
    if unknown := {*options.pieces} - {*PIECES}:
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    for name in options.pieces or [name for name in PIECES if name != "folx"]:
        without = PIECES[name]._replace(work=options.work or PIECES[name].work)
        pairs = compare(without, options.rounds).items()
        figures = ", ".join(f"{what} {ours:.3g} | {plain:.3g}" for what, (ours, plain) in pairs)
        print(f"{name}, on {without.work}, with | without: {figures}", flush=True)


if __name__ == "__main__":
    main()
