"""The likelihood of every kind of row and sampling, by sums on one grid of times.

It reads only the hazard and the survival of a fitted distribution. With the survival S, the density
f of ending by a row's cause, and the rate r of a trend in onsets, let

    F(t) = integral of f from t on,   D[g](t) = integral of exp(-r (u - t)) g(u) from t on.

A running row of unknown age goes on beyond t with the probability D[S](t) / D[S](0).
"""

import numpy as np
from scipy.special import logsumexp

_STEPS = np.linspace(-3.4, 3.2, 3000)
GRID = np.exp(1 + 1.5 * np.sinh(_STEPS))  # From 1e-10 to 3e8, and finest near 3.
_WIDTHS = GRID * 1.5 * np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0])
_NORMAL = np.linspace(-4.5, 4.5, 19)
_LOG_MASS = -(_NORMAL**2) / 2 - logsumexp(-(_NORMAL**2) / 2)


def _from_there_on(values, rate=0.0):
    if rate:
        near = GRID < 200  # Nothing that is still running began longer ago.
        fall = np.exp(-rate * GRID * near)
        return _from_there_on(values * near * fall) / fall
    parts = values * _WIDTHS
    return np.cumsum(parts[::-1])[::-1] - parts / 2


def _at(values, times):
    logs = np.log(np.maximum(values, 1e-300))
    return np.exp(np.interp(np.log(np.maximum(times, 1e-300)), np.log(GRID), logs))


def curves(dist, causes=(), time_ratio=1.0, hazard_ratio=1.0):
    """S on the grid, and f by cause. The key None stands for any cause."""
    times = GRID / time_ratio
    survival = np.exp(hazard_ratio * dist.logsf(times))
    members = dict(zip(causes, dist.members, strict=True)) if len(causes) else {None: dist}
    with np.errstate(all="ignore"):
        densities = {
            cause: np.nan_to_num(member.hazard(times) * survival) * hazard_ratio / time_ratio
            for cause, member in members.items()
        }
    return survival, {**densities, None: sum(densities.values())}


def in_time(y, survival, density, rate):
    """Each row's likelihood, if all that end do so by the cause of `density`."""
    t, age, ended, running = y["duration"], np.nan_to_num(y["age"]), y["ended"], y["running"]
    if "recall_sd" in y:  # Of whole intervals.
        factors = np.exp(-np.outer(_NORMAL, y["recall_sd"]))
        return np.exp(_LOG_MASS) @ (_at(density, t * factors) * factors)
    ageless, stationary = np.isnan(y["age"]), rate != "any"
    rate, later = rate if stationary else 0.0, _from_there_on(density)
    left, left_by_cause = (_from_there_on(each, rate) for each in (survival, later))

    def beyond(times, own=survival, residual=left):
        return np.where(ageless, _at(residual, times), _at(own, age + times))

    ending = np.where(ageless, _at(later, t) - rate * _at(left_by_cause, t), _at(density, age + t))
    if "duration_upper" in y:
        ending = beyond(t, later, left_by_cause) - beyond(y["duration_upper"], later, left_by_cause)
    lower, upper = y.get("truncation_lower", 0 * t), y.get("truncation_upper", np.inf + t)
    listed = beyond(lower) - beyond(upper)
    if stationary:  # A known age is part of the outcome.
        listed = np.where(running & ~ageless, np.exp(rate * age) * left[0], listed)
    return np.where(ageless & (not stationary), 1.0, np.where(ended, ending, beyond(t)) / listed)


def in_frames(y, survival, density):
    """The same for counts K of frames or epochs that are one unit apart."""
    counts = np.arange(1.0, 3000)

    def at_least(curve):
        if "epoch_period" in y:
            return _at(curve, counts - 1)
        area = _from_there_on(curve)
        return _at(area, counts - 1) - _at(area, counts)

    reach, by_cause = at_least(survival), at_least(_from_there_on(density))
    k, onward = y["duration"].astype(int) - 1, np.cumsum(reach[::-1])[::-1]
    onward += _at(_from_there_on(survival), counts[-1])
    started = np.where(y["ended"], by_cause[k] - by_cause[k + 1], reach[k]) / reach[0]
    return np.where(y["running"], np.where(y["ended"], by_cause[k], onward[k]) / onward[0], started)


def of_onsets(y, survival, rate):
    """The density of each row's onset within its window, or the probability that it was running."""
    running, started = _from_there_on(survival, rate)[0], np.expm1(rate * y["window_stop"]) / rate
    return np.where(y["running"], running, np.exp(rate * y["start"])) / (running + started)


def row_log_likelihoods(y, dist, causes=(), rate=0.0, framed=False, onsets=False, **effect):
    """Of rows that share one distribution. Windows open at 0."""
    columns = {name: y[name].to_numpy() for name in y}
    columns["ended"] = np.isin(columns["censoring"], ["nc", "lc"])
    columns["running"] = np.isin(columns["censoring"], ["lc", "dc"])
    columns.setdefault("age", np.where(columns["running"], np.nan, 0.0))
    survival, densities = curves(dist, causes, **effect)
    values = np.empty(len(y))
    for cause, density in densities.items():  # None comes last, and takes the rest.
        own = ~np.isin(columns.get("cause", values), causes) if cause is None else y.cause == cause
        found = (
            in_frames(columns, survival, density)
            if framed
            else in_time(columns, survival, density, rate)
        )
        values[own] = found[own]
    values *= of_onsets(columns, survival, rate) if onsets else 1.0
    return np.log(np.maximum(values, 1e-300))


def over_a_normal_effect(given, sd, subjects):
    """Each subject's log-likelihood. `given(effect)` holds those of the rows."""
    totals = [np.bincount(subjects, given(sd * z)) for z in _NORMAL]
    return logsumexp(totals + _LOG_MASS[:, None], axis=0)
