"""A project's folder of results: saved fits and studies, and their tables."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import InputError
from .._files import write_whole
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..io import load
from ..laplace._model import BaseModel
from ..running._fingerprint import digest
from ..saving import _extra_tables
from ..storage import _saved_file
from ..storage._json import as_json
from ._export import write_table
from ._output import note
from ._project import Project

_INDEX = "sceam-results.json"
_TABLES = {
    "forecast": ["forecast"],
    "hindcast": ["hindcast", "hindcast_skill", "hindcast_peels", "held_out", "held_out_skill"],
    "retrospective": ["retrospective", "mohns_rho"],
    "selftest": ["selftest_replicates", "selftest_bias"],
}


def _identity(fit: Fit) -> str:
    """What a study depends on. The data show in the likelihood, and a comment in the graph does not count."""
    return digest([fit.nll, fit._estimate.values, fit._estimate.derived, as_json(fit._inputs.get("assessment"))])


def _derived(fit: Fit) -> pd.DataFrame:
    """All derived quantities in one table. `element` holds the place on any axes after the year."""
    rows = []
    for name in fit.derived_names:
        table = fit.derived(name)
        for label, estimate, error in table.itertuples():
            year, *rest = label if isinstance(label, tuple) else (label if table.index.name else None,)
            rows.append([name, year, ",".join(map(str, rest)), estimate, error, fit._labels.units.get(name, "")])
    columns = ["name", "year", "element", "estimate", "std_error", "unit"]
    return pd.DataFrame(rows, columns=columns).astype({"year": "Int64"})


class Results:
    """The folder is sceam's to write in only if it made it. Its index says what each study was made from."""

    def __init__(self, project: Project, form: str | None) -> None:
        self.folder, self._project = project.path(project.settings.get("output", "results")), project
        self._suffix = form or project.settings.get("format", "csv")
        if self.folder.exists() and not (self.folder / _INDEX).exists() and any(self.folder.iterdir()):
            raise InputError(
                f"{self.folder} holds files that sceam did not write, and was left as it is. In {project.file}, set "
                'output = "FOLDER" to a new or empty one.'
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / _INDEX).exists():
            write_whole(self.folder / _INDEX, "{}\n")

    def _index(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / _INDEX).read_text()))
        except (ValueError, TypeError):
            return {}  # every study then counts as out of date

    def write(self, name: str, tables: Mapping[str, pd.DataFrame | None], about: dict[str, Any]) -> None:
        """Tables in the folder of one graph, or without a name at the top."""
        (self.folder / name).mkdir(exist_ok=True)
        for title, table in tables.items():
            # A table from an earlier run must not pass for this one's.
            for suffix in ("csv", "json"):
                (self.folder / name / f"{title}.{suffix}").unlink(missing_ok=True)
            if table is not None and len(table):
                write_table(self.folder / name / f"{title}.{self._suffix}", table, about)

    def _file(self, name: str, kind: str) -> Path:
        (self.folder / name).mkdir(exist_ok=True)
        return self.folder / name / f"{kind}.sceam"

    def keep_fit(self, name: str, fit: Fit) -> None:
        from ..plots import dot

        self._drop_tables_of_earlier_fit(name, fit)
        fit.save(self._file(name, "fit"), overwrite=True)
        tables = {
            "parameters": fit.parameters.reset_index(),
            "paths": fit.paths,
            "states": fit.states,
            "derived": _derived(fit),
            "total_effects": _extra_tables.total_effects(fit),
            "residuals": _extra_tables.residuals(fit),
        }
        self.write(name, tables, _about(fit, fit.converged))
        write_whole(self.folder / name / "summary.txt", fit.summary() + "\n")
        if len(fit.paths):
            write_whole(self.folder / name / "graph.dot", dot(fit))

    def saved_fit(self, name: str, model: BaseModel) -> Fit | None:
        """The saved fit, if it is one of this very model and has converged."""
        if not (file := self._file(name, "fit")).exists():
            return None
        try:
            fit = load(file, model)
        except InputError as error:
            note(f"{name} will be fitted again. {str(error).partition(' Build it')[0]}")
            return None
        return fit if fit.converged else None

    def _stamp(self, keys: Sequence[str], fits: Mapping[str, Fit], inputs: Sequence[str]) -> dict[str, Any]:
        """`keys` are a table of the project, and then those of its keys that count, if not all do."""
        table, *chosen = keys
        settings = {key: one for key, one in self._project[table].items() if key in chosen or not chosen}
        files = [self._project.path(file) for file in settings.get("scenarios", {}).values() if file]
        files += [self._project.file.parent / file for file in inputs]
        others, code = self._project.behind(table)
        settings, files = settings | others, files + code
        return {
            "settings": digest([settings, [file.is_file() and file.read_bytes() for file in files]]),
            "fits": {name: _identity(fit) for name, fit in fits.items()},
            "inputs": inputs,
            "keys": keys,
        }

    def _record(self, key: str, entry: dict[str, Any]) -> None:
        write_whole(self.folder / _INDEX, json.dumps(self._index() | {key: entry}, indent=1) + "\n")

    def keep_study(
        self,
        name: str,
        kind: str,
        result: Any,
        converged: bool,
        fits: Mapping[str, Fit],
        *tables: pd.DataFrame | None,
        inputs: Sequence[str] = (),
        titles: Sequence[str] = (),
        keys: Sequence[str] = (),
    ) -> None:
        """Save a result as `kind`.sceam, where `sceam report` will find it.

        Args:
            inputs: The files that flags named.
            titles: Of the tables, if the kind is not in `_TABLES`.
            keys: The project's table that it depends on, which is named as its command is, and then any choice of
                that table's keys. The default is the whole table `kind`.
        """
        titles = titles or _TABLES[kind]
        home = self._project.file.parent.resolve()  # those within it may move with it
        files = [Path(file).expanduser().resolve() for file in inputs]
        inputs = [(file.relative_to(home) if file.is_relative_to(home) else file).as_posix() for file in files]
        self._record(f"{name}/{kind}", {})  # until all is written
        result.save(self._file(name, kind), overwrite=True)
        self.write(name, dict(zip(titles, tables, strict=True)), _about(result, converged))
        self._record(f"{name}/{kind}", self._stamp(keys or [kind], fits, inputs) | {"tables": titles})
        note(f"Saved {self._file(name, kind)}, with its tables beside it.")

    def _drop_tables_of_earlier_fit(self, name: str, fit: Fit) -> None:
        """Last week's forecast.csv must not pass for this fit's. The saved study, which took the time, stays."""
        for key, entry in self._index().items():
            place, _, kind = key.rpartition("/")
            if name in (was := entry.get("fits", {})) and was[name] != _identity(fit):
                self.write(place, dict.fromkeys(entry.get("tables", _TABLES.get(kind, ()))), {})
                note(f"The {kind} of {name} is now out of date. Run `sceam {entry.get('keys', [kind])[0]}` again.")
        self.write("", {"comparison": None}, {})

    def saved_study(self, name: str, kind: str, fits: Mapping[str, Fit]) -> Any:
        """A saved study, unless its fits or its settings have changed since."""
        if not (file := self._file(name, kind)).exists():
            return None
        was = self._index().get(f"{name}/{kind}", {})
        now = self._stamp(was.get("keys", [kind]), fits, was.get("inputs", []))
        if was.get("settings") == now["settings"] and was["fits"].items() <= now["fits"].items():
            return load(file)
        note(f"{file} is of other fits or settings, and is left out. Run `sceam {now['keys'][0]}` again, or delete it.")
        return None

    def saved_studies(self, name: str, fits: Mapping[str, Fit]) -> list[Any]:
        """Every result in the folder of one graph, or at the top, that is up to date."""
        index, found = self._index(), []
        for file in sorted((self.folder / name).glob("*.sceam")):
            if file.stem in _TABLES or f"{name}/{file.stem}" in index:
                found.append(self.saved_study(name, file.stem, fits))
            elif file.stem != "fit":
                found.append(self._users_own(file, [name] if name else list(fits)))
        return [one for one in found if one is not None]

    def _users_own(self, file: Path, names: Sequence[str]) -> Saveable | None:
        """A result that was saved from Python. Only its date can tell whether it is of these fits."""
        result = load(file)
        if not isinstance(result, Saveable):
            return None
        if len(names) > 1 and not result._of_several:
            note(f"{file} is left out. Move it into the folder of the graph that it belongs to.")
        elif any(_saved_at(file) < _saved_at(self._file(name, "fit")) for name in names):
            note(f"{file} is older than the fit, and is left out. Compute and save it again, or delete it.")
        else:
            return result
        return None


def _saved_at(file: Path) -> str:
    return str(_saved_file.read(file)[1]["provenance"]["saved"])


def _about(result: Any, converged: bool) -> dict[str, Any]:
    """What goes ahead of the rows of a table from a fit or a study."""
    synthetic = {"synthetic": True} if result._labels.synthetic else {}
    return {"converged": converged, "message": result.message, **synthetic}
