"""Pydantic types for settings. They accept loose spellings, such as "3" for 3 and "250ms" for 0.25."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from .values import parse_duration


def _word(value: object) -> object:
    return value.strip().lower().replace("-", "_") if isinstance(value, str) else value


def _number(value: object) -> object:
    """A number, quoted or not; any other string is a word. `true` is no number."""
    if isinstance(value, bool):
        raise ValueError("not a number")
    if isinstance(value, str):
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                continue
    return _word(value)


def _off(value: object) -> object:
    """Read `false` and "off" as None, since TOML has no null."""
    return None if value is False or _word(value) == "off" else value


def _seconds(value: object) -> object:
    return parse_duration(value) if isinstance(value, str) and _word(value) != "auto" else _number(value)


Word = BeforeValidator(_word)
Off = BeforeValidator(_off)
Number = BeforeValidator(_number)
Duration = BeforeValidator(_seconds)
Count = Annotated[int, Field(ge=1, lt=2**31), Number]
Whole = Annotated[int, Field(ge=0, lt=2**63), Number]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), Number]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), Number]
Fraction = Annotated[float, Field(ge=0, lt=1), Number]
Seconds = Annotated[float, Field(gt=0, le=1e9), Duration]
