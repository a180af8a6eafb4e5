"""CPU time and memory, and where the time of a fit goes."""

import collections
import contextlib
import functools
import resource
import statistics
import sys
import time
from unittest import mock


def timed(work, repeats=1):
    """The median CPU seconds of a call."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def peak_gb(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


@contextlib.contextmanager
def stages():
    """Gives a dict that receives the CPU seconds of each stage. A stage within another counts only as itself."""
    import jax

    from sceam.compiler import _programs
    from sceam.coupling._coupled import Coupled
    from sceam.dsem._dsem import DSEM
    from sceam.laplace import _estimate

    places = {
        "tracing": [(Coupled, "_build_problem"), (DSEM, "_build_problem"), (_programs.Program, "_compile")],
        "compilation": [(jax.stages.Lowered, "compile")],
        "loading": [(_programs, "_loaded")],
        "optimisation": [(_estimate, "_first_point"), (_estimate, "minimise")],
        "errors": [(_estimate, "measure_curvature"), (_estimate, "derive")],
    }
    spent, stack, last = collections.Counter(dict.fromkeys(places, 0.0)), ["other"], time.process_time()

    def switch():
        nonlocal last
        spent[stack[-1]] += (now := time.process_time()) - last
        last = now

    def counted(stage, function):
        @functools.wraps(function)
        def wrapper(*arguments, **settings):
            switch()
            stack.append(stage)
            try:
                return function(*arguments, **settings)
            finally:
                switch()
                stack.pop()

        return wrapper

    with contextlib.ExitStack() as patches:
        for stage, targets in places.items():
            for owner, name in targets:
                patches.enter_context(mock.patch.object(owner, name, counted(stage, getattr(owner, name))))
        yield spent
        switch()
