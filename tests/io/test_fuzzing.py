"""A seeded part of the fuzzing of each reader, and input past its limits."""

import subprocess
import sys

import pytest

from ..conftest import ROOT
from ..fuzzing import outcomes

COUNTS = {"tables": 1500, "workbooks": 100, "arrows": 2000, "equations": 2000, "dat": 80, "asap3": 80, "ices": 80}


@pytest.mark.parametrize(("reader", "count"), COUNTS.items())
def test_damaged_input_gives_a_result_or_an_input_error(tmp_path, reader, count):
    assert 0 < sum(outcomes(reader, tmp_path, range(count))) < count


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_input_past_a_limit_is_refused_within_a_cap_on_memory():
    run = subprocess.run([sys.executable, "-m", "tests.oversized"], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
