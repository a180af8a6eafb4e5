"""Counting what XLA compiles."""

import contextlib

import jax

from sceam.compiler._options import safe_options


@contextlib.contextmanager
def compilations():
    """Gives a list that receives the name of each program compiled inside the block."""
    safe_options()  # its trial compiles once in a process, and with a filled cache has not yet run
    names = []

    def listen(event, _, fun_name="", **__):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
