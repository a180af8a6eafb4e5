"""Running many fits, with cheap tasks in place of fits."""

import concurrent.futures
import json
import math
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sceam
from sceam.running._run_many import ATTEMPTS, run_many

from ..conftest import ROOT

IDENTITY = {"study": "draws", "seed": 1, "estimates": np.array([0.1, 2.0])}
AWKWARD = [0.1 + 0.2, -0.0, 5e-324, 1.7976931348623157e308, math.nan, math.inf, -math.inf]


def draw(key):
    if key == 3:
        raise ValueError("three is\nunlucky")
    return np.random.default_rng(key).normal(size=2).tolist()


def run(task=draw, keys=range(6), identity=IDENTITY, **settings):
    return run_many(task, keys, identity=identity, **settings)


def never(key):
    pytest.fail(f"{key} ran again")


def test_a_failure_is_a_reason_and_the_rest_go_on(capsys):
    outcomes = run(keys=[5, 3, 0], progress=True)
    assert list(outcomes) == [5, 3, 0]
    assert outcomes[3] == (None, "ValueError: three is unlucky")
    assert outcomes[0] == (draw(0), "")
    assert "draws" in capsys.readouterr().err
    assert "not plain data" in run(lambda key: object())[0].failure


def test_workers_have_one_thread_float64_and_one_copy_of_the_task():
    class Curve(eqx.Module):
        slope: float
        name: str = eqx.field(static=True, default="line")

    class Task:
        third, calls = jnp.asarray(np.float64(1 / 3)), 0

        def __call__(self, key):
            self.calls += 1
            threads = [os.environ[name] for name in ("PJRT_NPROC", "OPENBLAS_NUM_THREADS")]
            return os.getpid(), self.calls, float(self.third), threads, jax.tree.leaves(Curve(2.0))

    pids, calls, thirds, threads, leaves = zip(
        *(one.value for one in run(Task(), range(20), workers=2).values()), strict=True
    )
    assert os.getpid() not in pids and calls.count(1) == len(set(pids)) <= 2
    assert set(thirds) == {1 / 3} and threads[0] == ["1", "1"]
    assert leaves[0] == [2.0]  # a module that no worker can import keeps its fields
    assert not {child.pid for child in multiprocessing.active_children()} & set(pids)


@pytest.mark.slow
def test_a_lost_worker_costs_nothing_and_a_deadly_key_fails_alone(tmp_path):
    def task(key):
        if key == 1:
            with open(tmp_path / "deaths", "a") as file:
                file.write("x")
            os._exit(1)
        return np.random.default_rng(key).normal(size=2).tolist()

    store, keys = tmp_path / "study.jsonl", [0, 1, 2]
    outcomes, expected = run(task, keys, workers=2, store=store), run(keys=keys)
    assert (outcomes[0], outcomes[2]) == (expected[0], expected[2])
    assert "worker was lost" in outcomes[1].failure
    assert (tmp_path / "deaths").read_text() == "x" * ATTEMPTS
    assert run(keys=keys, store=store) == expected  # the loss is not held against the key


class Flaky(concurrent.futures.Executor):
    """Runs each call at once, but loses the first that it is given for each even key."""

    _max_workers = 2

    def __init__(self, most=math.inf):
        self.keys, self.most = [], most

    def submit(self, function, *arguments):
        if len(self.keys) >= self.most:
            raise concurrent.futures.BrokenExecutor
        future, key = concurrent.futures.Future(), arguments[-1]
        if key % 2 == 0 and key not in self.keys:
            future.set_exception(ConnectionError("gone"))
        else:
            future.set_result(function(*arguments))
        self.keys.append(key)
        return future


class Fragile(concurrent.futures.Executor):
    """Loses all that is in flight together with key 1, as a pool of processes does when one dies."""

    def __init__(self):
        self.batch, self.deaths = [], 0

    def submit(self, function, *arguments):
        future, batch = concurrent.futures.Future(), self.batch
        batch.append(arguments[-1])
        self.deaths += arguments[-1] == 1

        def result():
            self.batch = []
            if 1 in batch:
                raise ConnectionError("gone")
            return function(*arguments)

        future.set_result(None)
        future.result = result
        return future


def test_a_deadly_key_does_not_use_up_the_attempts_of_others(tmp_path):
    store, executor, expected = tmp_path / "study.jsonl", Fragile(), run()
    outcomes = run(executor=executor, store=store)
    assert "worker was lost" in outcomes[1].failure and executor.deaths == ATTEMPTS
    assert outcomes | {1: expected[1]} == expected
    assert run(store=store) == expected  # the loss is not held against the key


def test_any_executor_works_and_is_left_open():
    assert run(executor=Flaky()) == run()
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        assert run(executor=executor) == run()
        assert executor.submit(abs, -1).result() == 1


def test_a_broken_executor_gives_way_to_local_workers():
    with pytest.warns(RuntimeWarning, match="takes no more work"):
        assert run(executor=Flaky(most=2)) == run()


def test_work_in_flight_is_bounded_and_results_are_written_as_they_arrive(tmp_path):
    store, executor, ahead = tmp_path / "study.jsonl", Flaky(), []
    submit = executor.submit

    def counting(*arguments):
        ahead.append(len(set(executor.keys)) - (len(store.read_text().splitlines()) - 1))
        return submit(*arguments)

    executor.submit = counting
    run(keys=range(1, 100, 2), executor=executor, store=store)
    assert len(ahead) == 50 and max(ahead) < 4


def test_a_task_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(sceam.InputError, match="cannot be sent to workers"):
        run(lambda key: lock.locked(), workers=2)

    class Stranger:
        def __reduce__(self):
            return __import__, ("a_module_that_workers_lack",)

    with pytest.raises(sceam.InputError, match=r"cannot load the model.*a_module_that_workers_lack"):
        run(Stranger(), executor=Flaky())


@pytest.mark.parametrize(
    "settings", [{"workers": 0}, {"workers": 1.5}, {"executor": "cluster"}, {"store": 3}, {"store": ROOT}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(sceam.InputError, match=next(iter(settings))):
        run(**settings)


def test_values_round_trip_exactly_in_strict_json(tmp_path):
    value = {
        "floats": AWKWARD,
        "array": np.array([AWKWARD]),
        "empty": np.zeros((0, 3), dtype=int),
        "flags": np.array([True, False]),
        "$float": {"$array": "å\n"},
        "none": None,
    }
    store, key = tmp_path / "study.jsonl", ("peel", 2013)
    run(lambda key: value, [key], store=store)
    assert repr(run(never, [key], store=store)[key].value) == repr(value)
    assert run(never, [key], store=store)[key].value["array"].tobytes() == value["array"].tobytes()
    for line in store.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_a_study_extends_and_shrinks(tmp_path):
    store, ran = tmp_path / "study.jsonl", []
    run(keys=range(4), store=store)
    assert run(lambda key: ran.append(key) or draw(key), store=store) == run()
    assert ran == [4, 5]
    assert run(never, range(2), store=store, workers=2) == run(keys=range(2))


def test_a_write_cut_off_anywhere_resumes(tmp_path):
    store = tmp_path / "study.jsonl"
    expected = run(keys=[2, 3], store=store)
    whole = store.read_bytes()
    for length in range(len(whole)):
        store.write_bytes(whole[:length])
        assert run(keys=[2, 3], store=store) == expected
        assert store.read_bytes() == whole


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_study_resumes(tmp_path):
    store = tmp_path / "study.jsonl"
    script = (
        "import os, sys; from tests.running.test_running import draw, run\n"
        "run(lambda key: os.kill(os.getpid(), 9) if key == 4 else draw(key), store=sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, store], cwd=ROOT).returncode == -signal.SIGKILL
    assert run(lambda key: never(key) if key < 4 else draw(key), store=store) == run()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, r"seed \(1 there, 2 here\)"),
        ({"estimates": np.array([0.1, 2.000001])}, "estimates"),
        ({"estimates": np.array([0.1])}, "estimates"),
        ({"new": True}, "new"),
    ],
)
def test_another_study_is_refused_and_the_file_untouched(tmp_path, change, named):
    store = tmp_path / "study.jsonl"
    run(store=store)
    store.write_bytes(before := store.read_bytes()[:-5])
    with pytest.raises(sceam.InputError, match=f"differs in: {named}"):
        run(never, identity=IDENTITY | change, store=store)
    assert store.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: b"year,catch", "not the store"),
        (lambda text: b"[1]\n", "not the store"),
        (lambda text: text.replace(b'"version":1', b'"version":2'), "version 2"),
        (lambda text: text.replace(b'{"key":1', b"\0"), "Line 3"),
    ],
)
def test_a_foreign_or_damaged_file_is_left_alone(tmp_path, spoil, message):
    store = tmp_path / "study.jsonl"
    run(store=store)
    store.write_bytes(before := spoil(store.read_bytes()))
    with pytest.raises(sceam.InputError, match=message):
        run(never, store=store)
    assert store.read_bytes() == before


@pytest.mark.skipif(sys.platform == "win32", reason="stores are not locked there")
def test_two_studies_cannot_write_one_store(tmp_path):
    store = tmp_path / "study.jsonl"
    assert "Another study is writing" in run(lambda key: run(store=store), [0], store=store)[0].failure


def test_a_version_1_store_still_resumes(tmp_path):
    store = shutil.copy(ROOT / "tests" / "stores" / "version-1.jsonl", tmp_path)
    outcomes = run(keys=[0, 3, ("peel", 2013), 4], store=store)
    np.testing.assert_array_equal(outcomes[0].value["estimate"], [[0.1 + 0.2, math.nan], [-math.inf, 2.0]])
    assert outcomes[0].value["nll"] == math.inf and outcomes[3].failure == "ValueError: stored"
    assert outcomes["peel", 2013].value == ["sigma_r"] and outcomes[4].value == draw(4)
