"""The envelope of everything that users keep as JSON."""

import json
import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from spdereg.arrays import Floats, Ints
from spdereg.errors import InputError
from spdereg.version import __version__

VERSION = 3


def dumps(kind: str, content: dict[str, Any], version: int = VERSION) -> str:
    """Strict JSON, which has no NaN: that becomes null, and the infinities "inf" and "-inf"."""
    envelope = {"format": f"spdereg.{kind}", "version": version, "written_by": __version__}
    return json.dumps(_plain(envelope | content), allow_nan=False)


def loads(text: str | bytes) -> tuple[str, dict[str, Any]]:
    """The kind and the content of what `dumps` wrote."""
    try:
        if isinstance(text, str):  # A byte-order mark, read as UTF-8 or as Windows-1252.
            text = text.removeprefix("\ufeff").removeprefix("ï»¿")
        content = json.loads(text)
        family, _, kind = content["format"].partition(".")
        version = int(content["version"])
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        family = None
    if family != "spdereg":
        raise InputError(
            "This is not JSON text that spdereg wrote. Pass the text of to_json(); for a file, "
            "from_json(Path(name).read_text())."
        )
    if kind not in ("results", "realized") or not 1 <= version <= VERSION:
        raise InputError(
            f"spdereg {__version__} does not know the format {content['format']!r} in version "
            f"{version}. Upgrade spdereg, or write the text again with to_json()."
        )
    return kind, content


def floats(values: Any) -> Floats:
    """Stored numbers as an array, with their NaN and infinities."""
    return np.array(values, dtype=float)


def numbers(stored: dict[str, Any]) -> dict[str, Any]:
    """Stored numbers by name, with their NaN and infinities. Counts stay integers."""
    return {name: x if isinstance(x, int) else floats(x).item() for name, x in stored.items()}


def ints(values: Any) -> Ints:
    """Stored integers as an array."""
    return np.array(values, dtype=np.int64)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind != "f" or np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Real) and not isinstance(value, Integral):
        value = float(value)  # It may be a Fraction.
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
