"""Checks of scalar arguments, with one wording for all of them."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from sklearn_window._helpers.typing import Seed


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name}={value!r} is not known. Use one of {list(choices)}.")


def check_number(
    name: str, value: Any, low: float = 0, high: float = np.inf, *, closed: str = "neither"
) -> float:
    """A number between `low` and `high`; `closed` is "neither", "left", "right" or "both"."""
    left, right = closed in ("left", "both"), closed in ("right", "both")
    if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        number = float(value)
        if low < number < high or (left and number == low) or (right and number == high):
            return number
    span = f"{'[' if left else '('}{low:g}, {high:g}{']' if right else ')'}"
    raise ValueError(f"{name}={value!r} is not valid. Use a number in {span}.")


def check_count(name: str, value: Any, low: int = 1, high: float = np.inf) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    span = f"of at least {low}" if np.isinf(high) else f"from {low} to {high:,.0f}"
    raise ValueError(f"{name}={value!r} is not valid. Use a whole number {span}.")


def normal_quantile(confidence: float) -> float:
    """How many standard errors two-sided confidence intervals reach."""
    return float(ndtri(0.5 + check_number("confidence", confidence, 0, 1) / 2))


def make_generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)
