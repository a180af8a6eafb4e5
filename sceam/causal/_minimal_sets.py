"""A bounded search for the minimal sets that pass a test."""

import collections
from collections.abc import Callable, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_MOST_BRANCHES = 3000


def minimal_sets(items: Sequence[Item], works: Callable[[set[Item]], bool], most: int) -> list[list[Item]]:
    """Up to `most` sets that work and have no item to spare. A superset of one that works must work too.

    Any other minimal set lacks an item of each known one, so the search bans those items in turn. It finds
    a set whenever there is one, and favours the items that come first.
    """
    if works(set()):
        return [[]]
    found: list[list[Item]] = []
    queue: collections.deque[frozenset[Item]] = collections.deque([frozenset()])
    queued = set(queue)
    for _ in range(_MOST_BRANCHES):
        if not queue or len(found) == most:
            break
        banned = queue.popleft()
        members = next((known for known in found if banned.isdisjoint(known)), None)
        if members is None:
            allowed = [item for item in items if item not in banned]
            if not works(set(allowed)):
                continue
            members = _needed([], allowed, works)
            found.append(members)
        branches = [banned | {item} for item in members if banned | {item} not in queued]
        queue.extend(branches)
        queued.update(branches)
    return found


def _needed(kept: list[Item], items: list[Item], works: Callable[[set[Item]], bool]) -> list[Item]:
    """A minimal part of `items` that works together with `kept`, found by halving."""
    if works(set(kept)):
        return []
    if len(items) == 1:
        return items
    early, late = items[: len(items) // 2], items[len(items) // 2 :]
    late = _needed(kept + early, late, works)
    return _needed(kept + late, early, works) + late
