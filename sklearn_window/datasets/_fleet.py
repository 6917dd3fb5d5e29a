"""A simulated fleet with a season and a known gap effect."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from sklearn_window._helpers.options import check_count, check_number, make_generator
from sklearn_window._helpers.typing import Array, Column, Seed
from sklearn_window.intervals import from_events

_YEAR = 365.25
_MAX_UNITS = 5_000_000
_MAX_CANDIDATES = 1e9


def _infant_mortality(gap: Array) -> Array:
    return 1 + 11 * np.exp(-gap / 6)


def make_fleet(
    n_units: int = 939,
    days: float = 915.0,
    *,
    gap_effect: Callable[[Array], Array] | None = _infant_mortality,
    rate: float = 0.0024,
    season: float = 0.6,
    risk: float | Column = 1.0,
    repair: float = 0.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Failures of units that were in service for three years before observation began.

    A unit's hazard is `rate * exp(season * sin(2 pi t / 365.25)) * gap_effect(gap) * risk`.
    The defaults give about 3,000 failures.

    Parameters
    ----------
    n_units : int, default 939
        At most five million.
    days : float, default 915
        The length of the window.
    gap_effect : callable or None, default `1 + 11 * exp(-gap / 6)`
        The hazard ratio, as a bounded function of an array of days since the last failure. None is
        no effect.
    rate : float, default 0.0024
        Failures per day.
    season : float, default 0.6
        The amplitude of the log hazard over the year.
    risk : float or array, default 1
        A factor for each unit, such as `numpy.exp(X @ coef)`.
    repair : float, default 0
        The mean days out of service after a failure.
    random_state : int or Generator, optional

    Returns
    -------
    DataFrame
        As `intervals.from_events` builds it, with units numbered from 0. First gaps have an
        unknown age.

    See Also
    --------
    sklearn_window.GapTimeCox : Recovers the gap effect and the season.

    Examples
    --------
    >>> from sklearn_window.datasets import make_fleet
    >>> make_fleet(20, random_state=0).window.nunique()
    20
    """
    check_count("n_units", n_units, 1, _MAX_UNITS)
    days, rate = check_number("days", days), check_number("rate", rate)
    season = check_number("season", season, closed="left")
    repair = check_number("repair", repair, closed="left")
    risks = np.array(np.broadcast_to(risk, n_units), float)
    for extreme in (risks.min(), risks.max()):
        check_number("risk", extreme)
    ratio = np.ones_like if gap_effect is None else gap_effect
    span = days + 3 * _YEAR
    peak = 1.05 * np.max(ratio(np.append(0.0, np.geomspace(1e-6, span, 4000))))
    ceiling = rate * np.exp(season) * peak * risks
    if not ceiling.sum() * span < _MAX_CANDIDATES:
        raise ValueError(
            f"The simulation would take {ceiling.sum() * span:.2g} steps, over the limit of "
            f"{_MAX_CANDIDATES:.0e}. Lower n_units, days or rate, or bound gap_effect."
        )
    rng = make_generator(random_state)
    unit, now = np.arange(n_units), np.full(n_units, -3 * _YEAR)
    last, found = now - rng.exponential(1 / rate, n_units), []
    while len(unit):  # Thinning: propose at the ceiling, and accept by the true hazard.
        now = now + rng.exponential(1 / ceiling[unit])
        accepted = np.exp(season * (np.sin(2 * np.pi * now / _YEAR) - 1)) * ratio(now - last) / peak
        fails = (rng.uniform(size=len(unit)) < accepted) & (now < days)
        last = np.where(fails, now, last)
        now = now + fails * rng.exponential(repair, len(unit))
        found.append((unit[fails], last[fails], now[fails]))
        unit, last, now = unit[now < days], last[now < days], now[now < days]
    unit, failed, back = map(np.concatenate, zip(*found, strict=True))
    table = from_events(
        failed,
        window=unit,
        window_start=0.0,
        window_stop=dict.fromkeys(range(n_units), days),
        resume=back,
        drop_outside=True,
    )
    table.attrs.clear()  # The rows left out are the failures before the window.
    return table.sort_values("window", kind="stable", ignore_index=True)
