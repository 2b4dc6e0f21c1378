"""Readers of single settings. Each takes the value and its dotted key, and returns the value or raises."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from glskf_dist.errors import InputError, unknown

Reader = Callable[[Any, str], Any]


def refuse(key: str, wanted: str, value: object) -> InputError:
    return InputError(f"{key} must be {wanted}, not {' '.join(repr(value).split())[:60]}")


def number(value: Any, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise refuse(key, "a finite number", value)
    return float(value)


def positive(value: Any, key: str) -> float:
    if number(value, key) <= 0:
        raise refuse(key, "above 0", value)
    return float(value)


def share(value: Any, key: str) -> float:
    if not 0 < number(value, key) < 1:
        raise refuse(key, "between 0 and 1", value)
    return float(value)


def whole(least: int) -> Reader:
    def read(value: Any, key: str) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise refuse(key, f"a whole number, {least} or more", value)
        return int(value)

    return read


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise refuse(key, "true or false", value)
    return value


def text(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise refuse(key, "text", value)
    return value


def choice(*options: str) -> Reader:
    def read(value: Any, key: str) -> str:
        if not isinstance(value, str) or value not in options:
            raise unknown(key, value, options)
        return value

    return read


def length(value: Any, key: str) -> float | str:
    """A number of grid steps, or a duration such as "25min"."""
    if not isinstance(value, str):
        return positive(value, key)
    try:
        # pandas reads bare digits as nanoseconds, which nobody means.
        valid = any(letter.isalpha() for letter in value) and pd.Timedelta(value) > pd.Timedelta(0)
    except ValueError:
        valid = False
    if not valid:
        raise refuse(key, 'a number of grid steps or a duration such as "25min"', value)
    return value


def length_or_auto(value: Any, key: str) -> float | str:
    return value if isinstance(value, str) and value == "auto" else length(value, key)


def list_of(item: Reader) -> Reader:
    def read(value: Any, key: str) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple | np.ndarray):
            raise refuse(key, "a list", value)
        return tuple(item(entry, f"{key}[{index}]") for index, entry in enumerate(value))

    return read


def table(value: Any, key: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise refuse(key or "the config", "a table", value)
    return value


def by_mode(item: Reader) -> Reader:
    def read(value: Any, key: str) -> dict[str, Any]:
        return {str(mode): item(entry, f"{key}.{mode}") for mode, entry in table(value, key).items()}

    return read
