"""A progress bar for work that runs in this process."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import tqdm

Item = TypeVar("Item")


def counted(items: Sequence[Item], label: str, progress: bool | None) -> Iterable[Item]:
    """The items, with a progress bar if asked for, or by default once a run on a terminal proves long."""
    disable = None if progress is None else not progress
    return tqdm.tqdm(items, desc=label, disable=disable, delay=0 if progress else 2, leave=False)
