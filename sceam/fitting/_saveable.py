"""What the results of studies share: they save themselves."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from .. import _outputs
from .._files import FilePath
from ._labels import Labels


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Saveable:
    """The result of a study. Its fields are plain data, tables and fits, and are saved under their names.

    A new kind is named in `saving/_kinds.py`, to be loaded, and in `report/_kinds.py`, to be shown.
    """

    _kind: ClassVar[str]
    _labels: Labels = dataclasses.field(default_factory=Labels, kw_only=True)

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the result as plain data, for `sceam.load`.

        An earlier result of the same kind is replaced, in one step. Any other file is kept unless `overwrite` is True.
        """
        _outputs.save(self, path, overwrite)

    @property
    def _of_several(self) -> bool:
        """Whether it belongs to several fits together."""
        return False

    def _contents(self) -> dict[str, Any]:
        fields = {field.name.lstrip("_"): getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"labels": dataclasses.asdict(self._labels)}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        contents = {**contents, "labels": Labels(**contents["labels"])}
        names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}
        contents |= {key: tuple(one) for key, one in contents.items() if isinstance(one, list)}
        return cls(**{name: contents[key] for key, name in names.items() if key in contents})
