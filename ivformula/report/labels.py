"""The user's words for variables, and the labels of levels, interactions and lags that follow from them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import pandas as pd

from ivformula.errors import OptionError, suggestion
from ivformula.report import names
from ivformula.report.math import Math, as_label, joined
from ivformula.report.names import Part

LabelMap = Mapping[str, str]

_TIMES = " \u00d7 "


class Labeller:
    """`labels` also label what is built from a variable, and may go unused. `rename` takes whole names, all in use.

    `has_panel` says whether names such as `l(w, 1)` and `D.y` are operators of time.
    """

    def __init__(self, labels: LabelMap | None, rename: LabelMap | None = None, *, has_panel: bool = False) -> None:
        self._labels, self._rename = _Dictionary("labels", labels), _Dictionary("rename", rename)
        self._has_panel = has_panel
        self._seen: set[str] = set()

    def __call__(self, name: str, parts: tuple[Part, ...] | None = None) -> str:
        """The label of a variable or, given its parts, of a coefficient; without any, its name."""
        parts = (Part(name),) if parts is None else parts
        if (label := self.given(name, parts)) is not None:
            return label
        built = [self._part(part) for part in parts]
        if not any(built):
            return name
        return joined(_TIMES, (label or _of_level(*part) for label, part in zip(built, parts, strict=True)))

    def given(self, name: str, parts: tuple[Part, ...] | None = None) -> str | None:
        """The label that the user gave to just this name."""
        self._seen.add(name)
        parts = names.parts_of(name) if parts is None else parts
        renamed = self._rename.find(name, parts)
        return self._labels.find(name, parts) if renamed is None else renamed

    def title(self, text: str) -> str:
        """The label of a row that is no variable."""
        label = self.given(text, (Part(text),))
        return text if label is None else label

    def grouping(self, name: str) -> str:
        """The label of an effect or of clusters, such as `state^year`."""
        parts = tuple(Part(names.unquoted(variable)) for variable in names.split(name, r"\^"))
        return self(name, parts)

    def check_rename(self) -> None:
        """Refuse a name in `rename` that nothing has asked for."""
        for name in self._rename.unused:
            raise OptionError(
                f"Unknown name in rename {name!r}. {suggestion(name, sorted(self._seen))} "
                "labels= takes a dictionary with names to spare."
            )

    def _part(self, part: Part) -> str | None:
        if part.level is None:
            return self._variable(part.variable)
        variable = self._variable(part.variable)
        return self._labels.find(f"{part.variable}::{part.level}", (part,)) or (
            variable and _of_level(variable, part.level)
        )

    def _variable(self, name: str) -> str | None:
        name = names.unquoted(name)
        if label := self._labels.find(name, (Part(name),)) or self._labels.find(name, (Part(name, names.ANY_LEVEL),)):
            return label
        if self._has_panel and names.shift_of(name):
            return self._shifted(name)
        call = names.call_of(name)
        if not call or len(call.arguments) > 1:
            return None
        if call.function != "I":
            inner = self._variable(call.arguments[0])
            return inner and call.function.removeprefix("np.") + "(" + inner + ")"
        base, *power = names.split(call.arguments[0], r"\*\*|\^")
        if len(power) == 1 and re.fullmatch(r"[\d.]+", power[0]) and (inner := self._variable(base)):
            return inner + Math(f"^{{{power[0]}}}")
        return None

    def _shifted(self, name: str) -> str | None:
        """Lags and differences commute, so the lags add up to one subscript."""
        lag, differences, label = 0, "", None
        while not label and (shift := names.shift_of(name)):
            name, lag, over = shift[0], lag + shift[1], shift[2]
            differences += (r"\Delta" + f"_{{{over}}}" * (over != 1)) * bool(over)
            label = self._labels.find(name, (Part(name),))
        if not (label := label or self._variable(name)):
            return None
        label = Math(differences) + " " + label if differences else label
        return label + Math(f"_{{t{-lag:+d}}}") if lag else label


class _Dictionary:
    """Labels by name, found under any spelling of it."""

    def __init__(self, option: str, given: LabelMap | None) -> None:
        if not isinstance(given, Mapping | pd.Series | None):
            raise OptionError(f"{option} must be a dictionary from names to labels; got {given!r}.")
        pairs: Iterable[tuple[object, object]] = () if given is None else given.items()
        # A Stata file's dictionary has blanks for its unlabelled variables.
        self._exact = {
            str(name): as_label(label)
            for name, label in pairs
            if option == "rename" or not (label is None or label is pd.NA or label != label or label == "")
        }
        self._spelled: dict[frozenset[Part], str] = {}
        for name in self._exact:
            self._spelled.setdefault(names.identity(names.parts_of(name)), name)
        self.unused = dict.fromkeys(self._exact)

    def find(self, name: str, parts: tuple[Part, ...]) -> str | None:
        if not self._exact:
            return None
        key = name if name in self._exact else self._spelled.get(names.identity(parts))
        if key is None:
            return None
        self.unused.pop(key, None)
        return self._exact[key]


def _of_level(variable: str, level: str | None) -> str:
    return variable if level in (None, "True") else variable + f" = {level}"
