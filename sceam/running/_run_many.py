"""The one way to run many fits: in this process, in local ones or on a cluster, with a store to resume from."""

import collections
import concurrent.futures
import contextlib
import os
from collections.abc import Generator, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import tqdm

from .._arguments import check_count, check_flags
from .._errors import ChangedCode, InputError
from .._limits import MOST_PROCESSES
from ._store import Outcome, as_json, as_line, from_line, opened
from ._workers import Pool, Task, Unloadable, attempt, describe, is_dask_client

Key = TypeVar("Key", bound=Hashable)
StorePath = str | os.PathLike[str]

ATTEMPTS = 3

# A line of the store, and whether to keep it. A lost worker says nothing lasting about its key.
Arrivals = Generator[tuple[str, bool], None, None]


def run_many(
    task: Task,
    keys: Iterable[Key],
    *,
    workers: int = 1,
    executor: Any = None,
    store: StorePath | None = None,
    identity: Mapping[str, Any],
    progress: bool | None = None,
) -> dict[Key, Outcome]:
    """Run `task(key)` for each key. The outcomes come in the order of the keys; an exception is a failure.

    Args:
        task: A picklable callable, whose result depends on the key alone. It returns plain data: numbers,
            text, None, NumPy arrays of numbers, lists (tuples become lists) and dicts with text for keys.
        keys: Whole numbers, text, or tuples of them.
        workers: The number of local processes; 1 is the calling process itself.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use instead. It is left open.
        store: A file that receives each outcome as it arrives. Keys that it already holds are not run.
        identity: Plain data by name: all that the results depend on but the key (see `fingerprint`). A store
            with another identity is refused. The entry "study" labels the progress bar.
        progress: Whether to show progress. By default a long run does so on a terminal.
    """
    workers = check_running(workers, executor, store, progress)
    names = {key: as_json(key) for key in keys}
    with opened(store, identity) as file:
        done = file.done if file else {}
        left = [key for key, name in names.items() if name not in done]
        arrivals = (
            _here(task, left)
            if not left or (workers == 1 and executor is None)
            else _elsewhere(Pool(task, min(workers, len(left)), executor), left)
        )
        bar = tqdm.tqdm(
            desc=str(identity.get("study", "")),
            total=len(names),
            initial=len(names) - len(left),
            disable=None if progress is None else not progress,
            delay=0 if progress else 2,
            leave=False,
        )
        with bar, contextlib.closing(arrivals):
            for line, lasting in arrivals:
                if file and lasting:
                    file.add(line)
                name, done[name] = from_line(line)
                bar.update()
    return {key: done[name] for key, name in names.items()}


def check_running(workers: int, executor: Any, store: object = None, progress: object = None) -> int:
    """Refuse bad arguments. A study may call this before its own slow preparations."""
    if not (executor is None or isinstance(executor, concurrent.futures.Executor) or is_dask_client(executor)):
        raise InputError(
            f"`executor` takes a concurrent.futures.Executor or a Dask Client, not {executor!r:.60}. For a "
            "scheduler's address, pass distributed.Client(address)."
        )
    if not (store is None or isinstance(store, str | os.PathLike)):
        raise InputError(f"`store` is the name of a file, such as 'study.jsonl', not {store!r:.60}.")
    check_flags(progress=progress)
    return check_count("workers", workers, 1, MOST_PROCESSES)


def _here(task: Task, keys: Sequence[Any]) -> Arrivals:
    for key in keys:
        yield attempt(task, key), True


def _elsewhere(pool: Pool, keys: Sequence[Any]) -> Arrivals:
    waiting, suspects = collections.deque(keys), collections.deque[Any]()
    flying: dict[concurrent.futures.Future, Any] = {}
    losses = collections.Counter[Any]()
    finished = False
    try:
        while waiting or suspects or flying:
            # One dead worker may take all the work in flight with it. A key that was lost twice runs alone,
            # so that the one that kills workers cannot use up the attempts of the others.
            if suspects and not flying:
                key = suspects.popleft()
                flying[pool.submit(key)] = key
            elif not suspects and all(losses[key] < ATTEMPTS - 1 for key in flying.values()):
                for _ in range(min(pool.capacity - len(flying), len(waiting))):
                    key = waiting.popleft()
                    flying[pool.submit(key)] = key
            ready, _ = concurrent.futures.wait(flying, return_when=concurrent.futures.FIRST_COMPLETED)
            for future in ready:
                key = flying.pop(future)
                try:
                    answer = future.result()
                except ChangedCode:
                    raise
                except Exception as error:  # the task's own were caught in the worker
                    losses[key] += 1
                    if losses[key] < ATTEMPTS:
                        (waiting if losses[key] < ATTEMPTS - 1 else suspects).append(key)
                    else:
                        reason = f"Its worker was lost {ATTEMPTS} times. {describe(error)}"
                        yield as_line(key, Outcome(failure=reason)), False
                    continue
                if isinstance(answer, Unloadable):
                    raise InputError(
                        f"A worker cannot load the model ({answer.reason}). Install the same packages for "
                        "every worker, the module that defines the model among them."
                    )
                yield answer, True
        finished = True
    finally:
        if not pool.own:
            for future in flying:
                future.cancel()
        pool.close(kill=not finished)
