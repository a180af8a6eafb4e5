"""Runs each benchmark in a fresh process, and prints a line for each beside its peer and its target."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = Path(os.environ.get("SCEAM_REFERENCE", ROOT.parent / "shared" / "reference"))
PARTS = (
    "pollock",
    "refits",
    "dense",
    "dsem",
    "yellowtail",
    "wham",
    "asap3",
    "sam",
    "statsmodels",
    "scaling",
    "forecasts",
    "wide",
    "study",
    "mse",
)
SAM = {"nscod": 6.8, "nsher": 10, "neaHaddock": 24, "mackerel": 12}

# Seconds on the machine of the peers' stated times, where the calibration program takes this long.
CALIBRATION = 2.2
STATED = {
    "pollock, empty cache": {"TMB": 409, "target": 25},
    "pollock, cache filled": {"TMB": 215, "target": 7},
    "refits": {"TMB": 116, "TMB tuned": 7, "target for a replicate": 0.55},
    "wide": {"target": 70},
    "mse": {"target, minutes": 15, "for a refit": 0.6},
    "mse, perfect": {"target": 60},
    "study": {"TMB, minutes": 600, "target": 10},
    **{f"{name}, empty cache": {"SAM": seconds, "target for a repeat": seconds / 5} for name, seconds in SAM.items()},
    "nscod, cache filled": {"target with an empty cache": 15, "with a filled one": 5},
    "naa_iid, empty cache": {"target": 30, "WHAM, a repeat": 20, "target for a repeat": 2},
    "redfish, empty cache": {"target": 60},
    "bering_sea, empty cache": {"target": 10},
    "bering_sea, cache filled": {"target": 2.6},
}


def calibration():
    """The time of a fixed program, which lies beside the references. Without it, that on the peers' machine."""
    program = REFERENCE.parent / "calibrate.py"
    if not program.exists():
        return CALIBRATION
    return float(subprocess.run([sys.executable, program], capture_output=True, check=True).stdout)


def measure(label, cache, calibrations, *arguments):
    """The machine drifts, so stated figures are scaled by the calibrations just before and just after."""
    settings = {
        "PJRT_NPROC": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "SCEAM_CACHE": cache,
    }

    def on_one_core():
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    output = subprocess.run(
        [sys.executable, "-m", "tests.benchmarks.work", *map(str, arguments)],
        env=os.environ | settings,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        check=True,
        preexec_fn=on_one_core if hasattr(os, "sched_setaffinity") and label not in ("study", "mse") else None,
    )
    result = json.loads(output.stdout)
    calibrations.append(calibration())
    scale = sum(calibrations[-2:]) / 2 / CALIBRATION
    stated = STATED.get(label, {}) | ({"R dsem": result.pop("R")} if "R" in result else {})
    line = ", ".join(f"{name} {value:.3g}" for name, value in result.items())
    scaled = ", ".join(f"{name} {value * scale:.3g}" for name, value in stated.items())
    line += f" | calibration {calibrations[-2]:.2f}, {calibrations[-1]:.2f}"
    print(f"{label}: {line}" + (f" | stated, scaled: {scaled}" if scaled else ""), flush=True)
    return result


def print_growth(short, long):
    print("growth:", ", ".join(f"{name} {long[name] / short[name]:.1f}-fold" for name in short))


def state_space(folder, calibrations):
    for name in SAM:
        for state in ("empty cache", "cache filled")[: 1 + (name == "nscod")]:
            measure(f"{name}, {state}", f"{folder}/{name}", calibrations, "sam", REFERENCE, f"{name}/model")
    measure("nscod, coupled", f"{folder}/nscod", calibrations, "sam_coupled", REFERENCE)
    for way in ("states", "bare"):
        print_growth(
            *(
                measure(f"{way}, {n} times the years", "off", calibrations, "sam_years", REFERENCE, way, n)
                for n in (1, 10)
            )
        )


def main():
    parser = argparse.ArgumentParser(description="CPU seconds and peak memory. Most parts need the reference data.")
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"{', '.join(PARTS)}, or the name of a reference case")
    parts, calibrations = parser.parse_args().parts, [calibration()]
    cases = [(path.parent.name, "dsem") for path in sorted(REFERENCE.glob("dsem/*/data.csv"))]
    cases += [(path.stem, "yellowtail") for path in sorted(REFERENCE.glob("yellowtail/*.json"))]
    cases += [(path.parent.name, "wham") for path in sorted(REFERENCE.glob("wham/*/case.json"))]
    files = (path.stem for path in sorted(REFERENCE.glob("asap3/*.dat")))
    cases += [(name, "asap3") for name in files if not name.endswith(("asap4", "ex7", "pollock"))]
    if unknown := {*parts} - {*PARTS, *dict(cases)}:
        parser.error(f"unknown, or lacking its reference data: {', '.join(sorted(unknown))}")

    with tempfile.TemporaryDirectory() as folder:
        for state in ("empty cache", "cache filled") if "pollock" in parts else ():
            measure(f"pollock, {state}", f"{folder}/pollock", calibrations, "pollock", REFERENCE)
        for part in (part for part in ("refits", "dense", "wide", "study") if part in parts):
            measure(part, f"{folder}/{'wide' if part == 'wide' else 'pollock'}", calibrations, part, REFERENCE)
        for name, kind in (case for case in cases if {*case} & {*parts}):
            for state in ("empty cache", "cache filled")[: 1 + (name == "bering_sea")]:
                measure(f"{name}, {state}", f"{folder}/{name}", calibrations, kind, REFERENCE, name)
        for label, part in (("mse", "closed_loop"), ("mse, perfect", "perfect_loop")) if "mse" in parts else ():
            measure(label, f"{folder}/mse", calibrations, part, REFERENCE)
        if "sam" in parts:
            state_space(folder, calibrations)
        for kind in ("var", "factor") if "statsmodels" in parts else ():
            measure(kind, "off", calibrations, "statsmodels", kind)
        for part, sizes in (("scaling", (500, 5000)), ("forecasts", (200, 2000))):
            if part in parts:
                short, long = (measure(f"{part}, {steps} steps", "off", calibrations, part, steps) for steps in sizes)
                print_growth(short, long)


main()
