"""The device that sceam's programs run on.

JAX hands each call to another thread, which for a small program triples its cost. The only switch for that is for a
whole client, so sceam makes a client of its own and leaves the host's as it is.
"""

import contextlib
import functools
from typing import Any

import jax
import numpy as np

from ._pieces import in_use


def device() -> Any:
    default = jax.local_devices()[0]
    return (default.platform == "cpu" and in_use("dispatch") and _synchronous()) or default


@functools.cache
def _synchronous() -> Any:
    with contextlib.suppress(Exception):  # none of this is public
        from jax._src.lib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    return None


def placed(leaves: list) -> list:
    """With JAX's arrays moved to that device, which a program would otherwise do at each call."""
    places = [at for at, leaf in enumerate(leaves) if isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)]
    with jax.core.eval_context():
        moved = dict(zip(places, jax.device_put([np.asarray(leaves[at]) for at in places], device()), strict=True))
    return [moved.get(at, leaf) for at, leaf in enumerate(leaves)]
