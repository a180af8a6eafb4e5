"""Runs each benchmark in a fresh process on one core, and prints a line for each."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = Path(os.environ.get("SCEAM_REFERENCE", ROOT.parent / "shared" / "reference"))


def measure(*arguments):
    environment = os.environ | {"PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "tests.benchmarks.work", *map(str, arguments)]
    result = json.loads(subprocess.run(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    print(f"{arguments[0]} {arguments[-1] if arguments[0] != 'pollock' else '':24}", end="")
    print(", ".join(f"{name} {value:.3g}" for name, value in result.items()), flush=True)
    return result


def main():
    parser = argparse.ArgumentParser(
        description="CPU seconds and peak memory. pollock and dsem need the reference data."
    )
    parser.add_argument(
        "parts", nargs="*", default=["pollock", "dsem", "scaling"], help="pollock, dsem, scaling or a case"
    )
    parts = parser.parse_args().parts
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if "pollock" in parts:
        measure("pollock", REFERENCE)
    for data in sorted(REFERENCE.glob("dsem/*/data.csv")):
        if "dsem" in parts or data.parent.name in parts:
            measure("dsem", REFERENCE, data.parent.name)
    if "scaling" in parts:
        short, long = measure("scaling", 500), measure("scaling", 5000)
        print("growth", ", ".join(f"{name} {long[name] / short[name]:.1f}-fold" for name in short))


main()
