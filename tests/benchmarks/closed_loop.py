"""Closed loops on yellowtail flounder with all ages random, under 75% of F40%."""

import resource
import time
from pathlib import Path

import sceam

from .clock import peak_gb


def _procedure(**settings):
    return sceam.Procedure(sceam.rules.F(0.75, of="f_spr"), **settings)


def _operating_model(reference):
    from .. import wham_cases

    return sceam.fit(wham_cases.load(Path(reference), "naa_iid")[1])


def closed_loop(reference, replicates=100):
    """Thirty years with a refit in each, on two workers. A short study first shows what memory is there anyway."""
    fit, procedures, peaks = _operating_model(reference), {"refit": _procedure()}, {}
    for count in (max(int(replicates) // 10, 2), int(replicates)):
        start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
        study = sceam.mse(fit, procedures, 30, count, seed=1, workers=2, progress=False)
        seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        peaks[f"worker's peak GB after {count}"] = peak_gb(resource.RUSAGE_CHILDREN)
    refits = study.years.query("time > time.min()")  # the first year's advice comes from the real data
    return {
        "minutes by the clock": seconds / 60,
        "CPU seconds a refit": (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) / len(refits),
        "refits": len(refits),
        "failed": int(refits["failed"].sum()),
        **peaks,
    }


def perfect_loop(reference):
    fit, start = _operating_model(reference), time.process_time()
    sceam.mse(fit, {"perfect": _procedure(knowledge="perfect")}, 30, 1000, seed=1, progress=False)
    return {"1,000 replicates": time.process_time() - start}
