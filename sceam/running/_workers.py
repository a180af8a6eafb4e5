"""Where a task runs: here, in local processes, or on an executor of the user's."""

import concurrent.futures
import hashlib
import pickle
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import loky

from .._errors import ChangedCode, InputError
from ._pickling import dumps
from ._store import Outcome, as_line

Task = Callable[[Any], Any]

# These are read once, as each library loads, so they must be in place when the worker starts.
ONE_THREAD = dict.fromkeys(
    ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    "1",
)

# The task that this thread last unpickled, which keeps its traced model from one key to the next.
_held = threading.local()


class Unloadable(NamedTuple):
    """A worker's answer when it cannot unpickle the task, which no other key would fare better with."""

    reason: str


def describe(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


def attempt(task: Task, key: Any) -> str:
    """The outcome as a line of the store, so that it is the same however it reaches the study."""
    try:
        return as_line(key, Outcome(task(key)))
    except (MemoryError, ChangedCode):
        raise  # no failure of the key's: it must not be stored
    except Exception as error:
        return as_line(key, Outcome(failure=describe(error)))


def _work(digest: str, pickled: bytes, key: Any) -> str | Unloadable:
    """Run in a worker. Finding this function imports sceam, so float64 is on before any array is unpickled."""
    if getattr(_held, "digest", None) != digest:
        try:
            _held.task, _held.digest = pickle.loads(pickled), digest
        except Exception as error:
            return Unloadable(describe(error))
    return attempt(_held.task, key)


def is_dask_client(executor: object) -> bool:
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(executor, dask.Client)


class Pool:
    """An executor that can replace itself once it has broken."""

    def __init__(self, task: Task, workers: int, executor: Any) -> None:
        try:
            self._pickled = dumps(task)
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to workers ({describe(error)}). Keep open files, connections and "
                "locks out of it, or use workers=1."
            ) from error
        self._digest = hashlib.sha256(self._pickled).hexdigest()
        self._workers, self.own = workers, executor is None
        # Dask would otherwise take equal calls for one, and answer a second attempt with the first failure.
        self._executor = executor.get_executor(pure=False) if is_dask_client(executor) else executor

    @property
    def capacity(self) -> int:
        """How many keys to have in flight: enough that no worker waits."""
        if self.own:
            return 2 * self._workers
        client = getattr(self._executor, "_client", None)
        if is_dask_client(client):  # a cluster may grow while the study runs
            return 2 * max(sum(client.nthreads().values()), self._workers)  # type: ignore[union-attr]
        return 2 * max(getattr(self._executor, "_max_workers", None) or 32, self._workers)

    def submit(self, key: Any) -> concurrent.futures.Future:
        # The task goes with every key, since any of them may be the first that a new worker sees.
        while True:
            if self._executor is None:
                self._executor = loky.ProcessPoolExecutor(self._workers, env=ONE_THREAD)
            try:
                return self._executor.submit(_work, self._digest, self._pickled, key)
            except concurrent.futures.BrokenExecutor:
                if not self.own:
                    warnings.warn(
                        "The executor lost a worker and takes no more work. The study goes on in "
                        f"{self._workers} local process(es).",
                        RuntimeWarning,
                        stacklevel=2,
                    )
                self.close(kill=True)
                self.own, self._executor = True, None

    def close(self, kill: bool) -> None:
        """Stop the processes that were started here. A user's executor stays as it is."""
        if self.own and self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=kill)
