"""The project file: reading it, and checking its keys and their types. docs/project.md describes them."""

import dataclasses
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from .._errors import InputError, listed, suggest
from .._gap_codes import real_of
from ..io import read_text

DEFAULT = "sceam.toml"

# A type, [the type of a list's items], a tuple of alternatives, or a table by key, where `str` stands for any key.
_NAMES = (str, [str])
_COLUMNS = (bool, *_NAMES)
_DATA = {
    **dict.fromkeys(
        ("file", "pollock_indicators", "sheet", "time", "encoding", "values_from", "stack", "decimal"), str
    ),
    **dict.fromkeys(("columns", "names_from"), _NAMES),
    "names": [str],
    "missing": (float, [float]),
    "real": (bool, float, [float]),
    "day_first": bool,
    "months": (int, str, [(int, str)]),
    **dict.fromkeys(("statistic", "year_of"), str),
    "min_months": int,
    "rename": {str: str},
}
_BASIS = {
    **dict.fromkeys(("recruitment", "target"), str),
    "years": (int, [float]),
    "given": {str: float},
    **dict.fromkeys(("spr", "f_target", "biomass_target", "biomass_limit", "limit_share"), float),
}
_RULE = (str, {str: object})
_PROCEDURE = {
    "rule": _RULE,
    **dict.fromkeys(("graph", "knowledge", "fallback"), str),
    "options": {str: object},
    "basis": _BASIS,
    **dict.fromkeys(("interval", "lag"), int),
    **dict.fromkeys(("min_catch", "max_catch", "max_change", "error_sd", "error_rho", "error_bias"), float),
    "std_errors": bool,
}
_SCHEMA = {
    "title": str,
    "synthetic": bool,
    "output": str,
    "format": str,
    "assessment": {"model": str, "data": str, "forecast_years": int, "options": {str: object}},
    "data": (_DATA, [_DATA]),
    "graphs": {str: str},
    "links": {str: str},
    "dsem": {
        "family": (str, {str: str}),
        "latent": _NAMES,
        "covs": _NAMES,
        **dict.fromkeys(("estimate_mu", "estimate_delta0", "stationary"), _COLUMNS),
        **dict.fromkeys(("reml", "log_variance_moderators"), bool),
        "constant_variance": str,
        "bounds": {str: [float]},
        "priors": {str: {str: [float]}},
    },
    "units": {str: str},
    "forecast": {
        **dict.fromkeys(("years", "draws", "seed"), int),
        **dict.fromkeys(("mean", "average"), bool),
        "target_f": float,
        "scenarios": {str: str},
        "options": {str: object},
    },
    "basis": _BASIS,
    "advice": {
        **dict.fromkeys(("years", "draws", "seed"), int),
        "options": {str: (*_RULE, [_RULE])},
        "interim": (*_RULE, [_RULE]),
        "rho": (bool, float, [float]),
        "scenarios": {str: str},
        "parameter_uncertainty": bool,
    },
    "mse": {
        "graph": str,
        **dict.fromkeys(("years", "replicates", "seed"), int),
        "procedures": {str: _PROCEDURE},
        "scenarios": {str: str},
        "sampling": {str: (int, [int])},
        "implementation_sd": float,
        **dict.fromkeys(("parameter_uncertainty", "process_error", "stationary"), bool),
    },
    "check": {
        **dict.fromkeys(("retrospective", "hindcast", "means", "d_separation"), bool),
        **dict.fromkeys(("jitter", "placebo", "laplace", "posterior"), (bool, int)),
        "profile": _COLUMNS,
        "leave_out": (bool, [str], {str: _NAMES}),
        "selection": _NAMES,
        "seed": int,
    },
    "hindcast": {"peels": int, "horizon": int, "restarts": int, "std_errors": bool},
    "retrospective": {"by_fleet": bool, "peels": int, "restarts": int, "std_errors": bool},
    "selftest": {"graph": str, "replicates": int, "seed": int, "idealistic": bool, "priors": str, "std_errors": bool},
}
_WORDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}


def _in_words(form: Any) -> str:
    if isinstance(form, tuple):
        return ", or ".join(map(_in_words, form))
    return "a table" if isinstance(form, dict) else "a list in brackets" if isinstance(form, list) else _WORDS[form]


def _is(value: Any, form: Any) -> bool:
    kind = type(form) if isinstance(form, dict | list) else form
    return kind is object or type(value) is kind or (kind is float and type(value) is int)


def _check(key: str, value: Any, form: Any) -> None:
    fitting = [one for one in (form if isinstance(form, tuple) else (form,)) if _is(value, one)]
    if not fitting:
        raise InputError(f"{key} must be {_in_words(form)}, not {value!r:.60}.")
    if isinstance(form := fitting[0], list):
        for item in value:
            _check(f"each entry of {key}", item, form[0])
    for name, item in value.items() if isinstance(form, dict) else ():
        if name not in form and str not in form:
            homes = [f"[{home}]" for home, keys in _SCHEMA.items() if isinstance(keys, dict) and name in keys]
            homes += ["the top, above every [table]"] * (name in _SCHEMA)
            cure = f"It belongs in {listed(homes)}." if homes else suggest(name, form)
            raise InputError(f"there is no key {name!r}{key and f' in {key}'}. {cure}")
        _check(f"{key}.{name}" if key else name, item, form.get(name, form.get(str)))


def _check_together(settings: dict[str, Any]) -> None:
    stock, graphs = settings.get("assessment"), settings.get("graphs", {})
    if stock is None and not graphs:
        raise InputError("there is nothing to fit. Add [graphs], an [assessment], or both. `sceam init` shows how.")
    if stock is not None and "model" not in stock:
        raise InputError(
            '[assessment] needs a model: "goa_pollock", "age_structured", "sam" or your own "module:factory".'
        )
    if bool(settings.get("links")) != bool(stock and graphs):
        raise InputError(
            '[links] joins an [assessment] to [graphs], as in recruitment = "recdev". Give all three, or leave out '
            "[links] and one of the others."
        )
    if not graphs and (idle := [f"[{key}]" for key in ("data", "dsem") if settings.get(key)]):
        raise InputError(f"{listed(idle)} would go unused, since there are no [graphs]. Add one, or remove that.")
    if settings.get("format", "csv") not in ("csv", "json"):
        raise InputError(f'format is "csv" or "json", not {settings["format"]!r}.')
    for name in graphs:
        if not re.fullmatch(r"\w[\w -]{0,59}(?<! )", name) or sum(name.lower() == one.lower() for one in graphs) > 1:
            raise InputError(
                f"the graph {name!r} needs a name that can be a folder's: letters, digits, - and _, and unlike the "
                "other graphs' in more than case."
            )


@dataclasses.dataclass(frozen=True)
class Project:
    file: Path
    settings: dict[str, Any]
    modules: dict[Path, Any] = dataclasses.field(default_factory=dict)  # the user's, each of which runs once

    def __getitem__(self, table: str) -> Any:
        return self.settings.get(table, {})

    def path(self, name: str) -> Path:
        """A file that the project names. It is relative to the project file, and may have Windows's separators."""
        if re.search(r"[\x00-\x1f]", name):
            raise InputError(f"In {self.file}, the path {name!r} lost a backslash. Write / in its place.")
        return self.file.parent / Path(name.replace("\\", "/")).expanduser()

    def data_entries(self) -> list[dict[str, Any]]:
        """Those of [[data]], or [data] as the only one."""
        data = self["data"] or []
        return data if isinstance(data, list) else [data]

    def real(self) -> bool | tuple[float, ...]:
        """The numbers that any table of the data declares to be real, for the models and the scenarios."""
        each = [real_of(entry.get("real", ())) for entry in self.data_entries()]
        return True in each or tuple(number for one in each if one is not True for number in one or ())

    def files(self) -> list[Path]:
        """Whatever the project may read."""
        names = [self["assessment"].get("data"), *(entry.get("file") for entry in self.data_entries())]
        names += self["graphs"].values()
        names += [name for table in ("forecast", "advice", "mse") for name in self[table].get("scenarios", {}).values()]
        paths = [self.path(name) for name in names if name and name.isprintable()]
        inside = [one for path in paths if os.path.isdir(path) for one in sorted(path.glob("*"))]  # as of an ICES stock
        inside = [one for one in inside if one.suffix.lower() in (".dat", ".txt", ".cfg")]
        return [self.file, self.module_file(), *paths, *inside]

    def module_file(self, name: str | None = None) -> Path:
        """Where a module, by default the assessment's, would be if it lies beside the project."""
        name = self["assessment"].get("model", "").rpartition(":")[0] if name is None else name
        return self.path(name if name.endswith(".py") else f"{name.replace('.', '/')}.py")

    def behind(self, table: str) -> tuple[dict[str, Any], list[Path]]:
        """The other settings and the code that a study depends on, and that no fit shows."""
        if table not in ("advice", "mse"):
            return {}, [self.module_file()] * (table == "forecast")
        own, tables = self[table], ["basis"]
        tables += ["retrospective"] * (own.get("rho") is True)
        tables += ["assessment", "data", "graphs", "dsem"] * (table == "mse")  # for the estimation models
        entries = [*own.get("options", {}).values(), own.get("interim")]
        entries += [one.get("rule") for one in own.get("procedures", {}).values()]
        rules = [one for entry in entries for one in (entry if isinstance(entry, list) else [entry])]
        files = [self.module_file(one.rpartition(":")[0]) for one in rules if isinstance(one, str) and ":" in one]
        graphs = [self["graphs"].get(one.get("graph"), "") for one in own.get("procedures", {}).values()]
        files += [self.path(name) for name in graphs if name.isprintable() and os.path.isfile(self.path(name))]
        return {f"[{name}]": self[name] for name in tables}, [self.module_file(), *files]


def read_project(path: str) -> Project:
    file = Path(path).expanduser()
    file = file / DEFAULT if file.is_dir() else file
    if not file.exists():
        raise InputError(f"There is no project file {file}. Name one, or start one with `sceam init`.")
    text = read_text(file)
    try:
        settings = tomllib.loads(text)
        _check("", settings, _SCHEMA)
        _check_together(settings)
    except InputError as error:
        raise InputError(f"In {file}, {error}") from None
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        raise InputError(
            f"{file} is not valid TOML: {error}{f', in {line[:200]!r}' * bool(line)}. Text takes straight quotes, "
            "paths take /, decimals take a point, and true and false are in lower case."
        ) from None
    return Project(file, settings)
