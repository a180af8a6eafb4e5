"""The words that go with a result into its plots and its report."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping

from .._errors import InputError, suggest
from ..laplace._model import BaseModel

SYNTHETIC = "SYNTHETIC data"


@dataclasses.dataclass(frozen=True)
class Labels:
    title: str = ""
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    synthetic: bool = False

    def __str__(self) -> str:
        return ", ".join(filter(None, [self.title, SYNTHETIC * self.synthetic]))

    def with_unit(self, name: str) -> str:
        unit = self.units.get(name) or self.units.get(name.partition("[")[0])
        return f"{name} ({unit})" if unit else name

    def changed(
        self, title: str | None, units: Mapping[str, str] | None, synthetic: bool | None, known: Collection[str]
    ) -> "Labels":
        if not isinstance(title, str | None) or not isinstance(synthetic, bool | None):
            raise InputError("The title is text, and `synthetic` is True or False.")
        for name in (units := _checked(units)):
            if name not in known:
                raise InputError(f"`units` names {name!r}, which the fit does not have. {suggest(name, known)}")
        return Labels(
            self.title if title is None else title,
            {**self.units, **units},
            self.synthetic if synthetic is None else synthetic,
        )


def _checked(units: object) -> dict[str, str]:
    if units is None:
        return {}
    if not isinstance(units, Mapping) or not all(isinstance(text, str) for pair in units.items() for text in pair):
        raise InputError(f"`units` gives text by name, such as {{'ssb': 'tonnes'}}, not {units!r:.80}.")
    return dict(units)


def labels_of(model: BaseModel) -> Labels:
    """What an assessment says of itself in the optional attributes `units` and `synthetic`.

    An assessment may use those names for something else, so what does not fit is passed over.
    """
    assessment = getattr(model, "assessment", None)
    try:
        units = _checked(getattr(assessment, "units", None))
    except InputError:
        units = {}
    return Labels("", units, getattr(assessment, "synthetic", False) is True)


def shared_labels(labels: Iterable[Labels]) -> Labels:
    """For several fits together: what they do not disagree on, and synthetic if any is."""
    labels = list(labels)
    units = {name: unit for one in labels for name, unit in one.units.items()}
    units = {name: unit for name, unit in units.items() if all(one.units.get(name, unit) == unit for one in labels)}
    titles = {one.title for one in labels}
    return Labels(titles.pop() if len(titles) == 1 else "", units, any(one.synthetic for one in labels))
