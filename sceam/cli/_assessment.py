"""The assessment that a project names: a built-in one, or the user's `module:factory`."""

import functools
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import cloudpickle

from assessments import age_structured as age
from assessments import goa_pollock, sam

from .. import distributions
from .._errors import InputError, listed, suggest
from ..coupling._contract import Assessment
from ..laplace.terms._declaration import Parameter
from ._project import Project


def call(function: Callable[..., Any], what: str, *arguments: Any, **options: Any) -> Any:
    """A call whose arguments come from a project file, where a wrong one is a mistake in that file."""
    signature = inspect.signature(function)
    if not any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values()):
        known = list(signature.parameters)[len(arguments) :]
        for name in options:
            if name not in known:
                raise InputError(f"{what} has no option {name!r}. {suggest(name, known)}")
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        given = listed([*["the path in assessment.data"] * len(arguments), *options]) or "nothing"
        raise InputError(f"{what} cannot be called with {given}: {error}.") from None
    return function(*arguments, **options)


def _pollock(data: Path, real: Any = (), **options: Any) -> Assessment:
    # TOML has no None.
    options = {name: None if value is False else value for name, value in options.items()}
    return call(goa_pollock.Assessment, "goa_pollock", goa_pollock.read_dat(data, real=real), **options)


def _age_structured(
    data: Path, real: Any = (), strict: Any = True, month_zero: Any = None, **options: Any
) -> Assessment:
    own = ("ByAge", "Logistic", "DoubleLogistic", "Harvest", "Deviations", "StockRecruit")
    kinds = {name: getattr(age, name) for name in own} | {"Parameter": Parameter}
    kinds |= {name: getattr(distributions, name) for name in ("Normal", "LogNormal", "Beta", "Gamma")}

    def built(value: Any) -> Any:
        """A table with a `kind` stands for that class, and a key of digits for a year."""
        if isinstance(value, list):
            return [built(item) for item in value]
        if not isinstance(value, dict):
            return value
        value = {int(key) if key.isdecimal() else key: built(item) for key, item in value.items()}
        if (kind := value.pop("kind", None)) is None:
            return value
        if str(kind) not in kinds:
            raise InputError(f"age_structured has no kind {kind!r}. {suggest(kind, kinds)}")
        return call(kinds[kind], kind, **{str(key): item for key, item in value.items()})

    def of_kind(kind: str, value: Any) -> Any:
        return {"kind": kind} | value if isinstance(value, dict) else value

    for name, kind in {"harvest": "Harvest", "recruitment": "StockRecruit"}.items():
        options |= {name: of_kind(kind, options[name])} if name in options else {}
    if isinstance(options.get("deviations"), dict):
        options["deviations"] = {rate: of_kind("Deviations", one) for rate, one in options["deviations"].items()}
    stock = age.read_asap3(data, strict=strict, real=real, month_zero=month_zero)
    return call(age.Assessment, "age_structured", stock, **built(options))


def _sam(
    data: Path, config: Any = None, keys: Any = None, files: Any = None, harvest: Any = None, real: Any = ()
) -> Assessment:
    if not isinstance(config, str | None) or not all(isinstance(one, dict | None) for one in (keys, files)):
        raise InputError(
            'The options of sam are like config = "model.cfg", keys = {corFlag = 1} and files = {cn = "CN.txt"}.'
        )
    stock = sam.read_stock(data, real=real, **{name: file or None for name, file in (files or {}).items()})
    if config is None and (found := sorted(data.glob("*.cfg"))):
        raise InputError(
            f'{data} holds {found[0].name}. Set config = "{found[0].name}" as an option, or "" for the defaults.'
        )
    return sam.Assessment(
        stock, sam.Config(sam.read_config(data / config) if config else None, **(keys or {})), harvest
    )


_BUILT_IN = {"goa_pollock": _pollock, "age_structured": _age_structured, "sam": _sam}


def _module(project: Project, name: str) -> Any:
    """A file beside the project, or else an installed module."""
    file = project.module_file(name)
    if (folder := str(project.file.parent.resolve())) not in sys.path:
        sys.path.append(folder)  # for the user's own imports; at the end, so that it hides no package
    if not file.is_file():
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):
                raise
            raise InputError(f"There is no file {file}, and no installed module {name!r}.") from None
    if file in project.modules:
        return project.modules[file]
    spec = importlib.util.spec_from_file_location(f"_project_{file.stem}", file)
    assert spec
    module = project.modules[file] = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(file.read_bytes(), file, "exec"), vars(module))  # cached bytecode can miss a quick edit
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it
    return module


def function_of(project: Project, name: str) -> Callable[..., Any]:
    """What "module:function" stands for."""
    module, _, attribute = name.rpartition(":")
    if not (module and attribute) or (module.startswith(".") and not module.endswith(".py")):
        raise InputError(f'{name!r} is not of the form "module:function", such as "stock:build" for stock.py.')
    if not callable(function := getattr(loaded := _module(project, module), attribute, None)):
        own = [key for key, value in vars(loaded).items() if getattr(value, "__module__", "") == loaded.__name__]
        raise InputError(f"{module} has no function {attribute!r}. {suggest(attribute, own)}")
    return function


def factory_of(project: Project) -> Callable[[Mapping[str, Any]], Assessment]:
    """The function that builds the project's assessment, with some options changed."""
    table = project["assessment"]
    if (name := table["model"]) in _BUILT_IN and "data" not in table:
        raise InputError(f'In {project.file}, [assessment] needs data = "FILE", the input of {name}.')
    if name not in _BUILT_IN and ":" not in name:
        cure = f'{suggest(name, _BUILT_IN)} For your own, write "module:factory", such as "stock:build" for stock.py.'
        raise InputError(f"In {project.file}, there is no assessment {name!r}. {cure}")
    factory: Any = _BUILT_IN.get(name) or function_of(project, name)
    build = functools.partial(call, factory, name, *([project.path(table["data"])] if "data" in table else []))

    def with_options(changes: Mapping[str, Any]) -> Assessment:
        stock = build(**{**table.get("options", {}), **changes})
        if not isinstance(stock, Assessment):
            raise InputError(f"{name} must return a sceam.Assessment, not {type(stock).__name__}.")
        return stock

    return with_options
