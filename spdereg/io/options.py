"""The reader's options, checked once."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypeAlias

import pandas as pd

from spdereg.arguments import finite, one_of, whole
from spdereg.arrays import Floats
from spdereg.errors import InputError
from spdereg.messages import listed
from spdereg.panel.positions import as_points

_DELIMITER = r'(?!["\r\n])[\x01-\x7f]'

ColumnChoice: TypeAlias = str | Iterable[str | float] | Mapping[str, float | None]
ColumnNames: TypeAlias = str | int | Sequence[str | int]
MissingCodes: TypeAlias = str | float | Iterable[str | float]
NamedColumns: TypeAlias = list[tuple[str | float, float | None]]


def _several(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def _named_columns(columns: ColumnChoice) -> NamedColumns:
    if isinstance(columns, Mapping):
        pairs = list(columns.items())
    else:
        pairs = [(name, None) for name in _several(columns)]
    if not pairs:
        raise InputError("`columns=` is empty. Name the columns to read, or leave it out.")
    return [(x, None if at is None else finite(f"The position of {x!r}", at)) for x, at in pairs]


def same_name(label: str, name: object) -> bool:
    """Say whether the user's `name` means `label`, whatever the case and the spaces."""
    return label.lower().split() == str(name).lower().split()


@dataclass(kw_only=True)
class ReadOptions:
    """The keywords of `read_panel`, with lists for those that take one item or several."""

    columns: NamedColumns | None = None
    """Each name, with the position that was given for it."""
    positions: Floats | None = None
    sheet: str | None = None
    layout: str | None = None
    time: list[str | int] | None = None
    position: list[str | int] | None = None
    value: str | int | None = None
    header_row: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    na_values: Sequence[str | float] = ()
    encoding: str | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    tz: str | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "ReadOptions":
        """Return the options for keywords as users give them."""
        known = [field.name for field in fields(cls)]
        unknown = listed(name for name in keywords if name not in known)
        if unknown:
            raise InputError(f"The reader has no option {unknown}. It has {listed(known, 20)}.")
        given = {name: value for name, value in keywords.items() if value is not None}
        for name in given.keys() & {"time", "position", "na_values"}:
            given[name] = [] if given[name] is False else _several(given[name])
        if "columns" in given:
            given["columns"] = _named_columns(given["columns"])
        if "positions" in given:
            given["positions"] = as_points(given["positions"])
        return cls(**given)

    def __post_init__(self) -> None:
        if self.positions is not None and any(at is not None for _, at in self.columns or []):
            raise InputError("Give the positions in `columns=` or in `positions=`, not in both.")
        if self.layout is not None:
            one_of("layout", self.layout, ("wide", "long", "transposed"))
        if self.position or self.value is not None:
            if self.layout not in (None, "long"):
                raise InputError("`position=` and `value=` name the columns of a long file only.")
            self.layout = "long"
        if self.header_row is not None:
            whole("header_row", self.header_row, 0)
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        mark = self.delimiter
        if mark is not None and not (isinstance(mark, str) and re.fullmatch(_DELIMITER, mark)):
            raise InputError(f"`delimiter=` must be one character, such as ';', not {mark!r}.")
        if not all(isinstance(code, str | Real) for code in self.na_values):
            raise InputError("`na_values=` must be texts or numbers, such as [-9999, 'error'].")
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError("`encoding=` must name a text encoding, such as 'cp1250'.") from None
        try:
            pd.Timestamp(0).tz_localize(self.tz)
        except (KeyError, ValueError, TypeError, OSError):
            raise InputError("`tz=` must name a time zone, such as 'Europe/Berlin'.") from None

    @property
    def has_positions(self) -> bool:
        """Whether the user has given any position."""
        return self.positions is not None or any(at is not None for _, at in self.columns or [])

    def refuse(self, what: str, *names: str) -> None:
        """Refuse the options `names`, which mean nothing for `what` kind of file this is."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"`{name}=` does not apply to {what}. Leave it out.")
