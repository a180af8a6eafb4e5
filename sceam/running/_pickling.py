"""Sending a task to another process, with any classes that were defined in a notebook or a script."""

import dataclasses
import io
from collections.abc import Callable
from typing import Any

import cloudpickle
import equinox as eqx


def _with_fields(make: Callable[..., type], arguments: tuple, static: dict[str, bool], own_init: bool) -> type:
    metaclass, name, bases, namespace, *rest = arguments
    fields = {field: eqx.field(static=flag, kw_only=True) for field, flag in static.items()}
    namespace = namespace | fields | {"__annotations__": dict.fromkeys(static, object)}
    made = make(metaclass, name, bases, namespace, *rest)
    if not own_init and "__init__" in vars(made):
        delattr(made, "__init__")
    return made


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """cloudpickle makes an empty class and fills it later, but Equinox reads the fields once, at the start.

        Such a class could not be instantiated, and its instances would be pytrees without leaves.
        """
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or not (isinstance(value, type) and issubclass(value, eqx.Module)):
            return reduced
        make, arguments, *rest = reduced
        static = {field.name: bool(field.metadata.get("static")) for field in dataclasses.fields(value)}
        return _with_fields, (make, arguments, static, "__init__" in vars(value)), *rest


def dumps(task: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(task)
    return file.getvalue()
