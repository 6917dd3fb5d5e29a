"""The check `onsets`: whether windows fall on the process regardless of what it is doing.

Every moment is a sum over rows whose mean is zero in each window, whatever that window's rate of
onsets. So windows without rows need not be known, and intervals need not arrive independently.

Truncation thins the rows. Those that reach a lower bound l, each without its last l, are again
those of a stationary process, in windows that close l earlier. Where only ended rows are listed,
the endings still fall evenly, but the onsets do not.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from sklearn_window._engine.checks.contrasts import Contrasts
from sklearn_window._engine.checks.moments import (
    LEVEL,
    Finding,
    Moments,
    Rows,
    Symptom,
    Tested,
    corrected,
)
from sklearn_window._engine.families.listing import Listing
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._terms import Term

# What is large enough to matter, as the proportion of all rows that are out of place.
LEAST_MISPLACED = 0.01
_ENOUGH_ROWS = 5  # Of both kinds. With fewer running rows, stationarity is hardly used.
# So many running rows tell whether others should outlast their windows. A table has no dc row by
# luck if it could expect `_UNSEEN` of them.
_LAST_ENDINGS, _UNSEEN = 60, 2.0


class OnsetDesign(NamedTuple):
    """What the table allows to be compared."""

    usable: Array | None  # Rows of the windows that opened on a process under way; None for all.
    exits: bool  # Whether every interval was followed to its end or to that of its window.
    timed_exits: bool  # Whether it is also known exactly when each one ended.
    split: bool  # Whether some intervals come in several pieces.
    listing: Listing


class Odds(NamedTuple):
    """The log odds that each row is a running one."""

    log: Array
    slopes: Callable[[Array], Array]  # The gradients of its totals under some weights of the rows.


def running_odds(objective: Objective, point: Array, sample: Sample, design: OnsetDesign) -> Odds:
    """By Little's law. `sample` holds the objective's rows with their places."""
    Z, fitted = objective.design.matrix, objective.model.sampling
    sampling = replace(fitted.at(point[objective.layout.sampling]), listing=design.listing)

    def log_odds(rows: slice, derive: bool) -> Term:
        curves = objective.curves(point, Z[rows], derive=derive)
        running, started = sampling.masses(curves, sampling.onset_columns(sample, rows))
        return running - started

    def slopes(weights: Array) -> Array:
        totals = np.zeros((len(weights), len(point)))
        for rows in chunks(len(sample), 4):
            first = log_odds(rows, True).by_cell(tuple(range(objective.layout.n_values)), False)
            totals += objective.row_derivatives(first, Z[rows]).products(weights[:, rows])
        return totals

    return Odds(np.hstack([log_odds(rows, False).value for rows in chunks(len(sample), 4)]), slopes)


def onset_design(sampling: SamplingModel, sample: Sample) -> OnsetDesign | None:
    """None if the table cannot show whether onsets are stationary."""
    start, stop, opens, closes = sample.start, sample.stop, sample.window_start, sample.window_stop
    if start is None or stop is None or opens is None or closes is None:
        return None
    running, weight, length = sample.running, sample.frequency, closes - opens
    if not (length.min() > 0 and math.isfinite(length @ start + length @ stop)):
        return None
    if (listing := Listing.of(sample, sampling.period)) is None:
        return None
    late, tolerance, total = (sample.age > 0) & ~running, 1e-6 * length, weight.sum()
    n_running, n_late = weight @ running, weight @ late if late.any() else 0.0
    if min(n_running, total - n_running - n_late) < _ENOUGH_ROWS:
        return None
    # The pieces of a split interval are cut early and enter late equally often.
    short, few = closes - stop, total * LEAST_MISPLACED / 2
    early, overlong = (short > tolerance) & ~sample.ended, short < -tolerance
    n_early = weight @ early if early.any() else 0.0
    if n_late > n_early + few:
        return None
    recalled = sample.recall_sd is not None
    followed = listing.most < np.inf or (not recalled and weight @ overlong > few)
    exits = bool(n_early <= n_late + few and not followed)
    # A window that opens with a new interval was placed there on purpose.
    usable, fresh = None, (start - opens <= tolerance) & ~running
    if fresh.any():
        usable = ~fresh
        if sample.window is not None:
            usable = np.bincount(sample.window, fresh)[sample.window] == 0
    if sampling.period and length.min() < 1.5 * sampling.period:  # One frame shows no change.
        usable = (length > 1.5 * sampling.period) & (True if usable is None else usable)
    timed_exits = exits and sample.upper is None and not recalled
    return OnsetDesign(usable, exits, timed_exits, n_late > few, listing)


def onset_moments(
    sampling: SamplingModel,
    sample: Sample,
    design: OnsetDesign,
    odds: Odds | None = None,
    contrasts: Contrasts | None = None,
) -> Moments:
    """Without `odds`, Little's law is left out, and nothing depends on a fitted distribution."""
    running, whole = sample.running, _less_lower_bound(sampling, sample, design.listing)
    plain = list(_model_free(sampling, whole.take(slice(0)), design))
    symptoms, count, slopes = [Symptom(name) for name in plain], len(plain), None
    surplus, factors = np.empty(0), list[Array]()
    # Covariates that change from piece to piece give an interval no one mean.
    if odds is not None and design.exits and not (design.split and contrasts is not None):
        expected = expit(odds.log)
        counted = running | (sample.age == 0)
        if design.usable is not None:
            counted, expected = counted & design.usable, np.where(design.usable, expected, 0.0)
        surplus, factors = running - expected, [counted]
        symptoms, count = [*symptoms, Symptom("little")], count + 1
        if contrasts is not None:
            picked = contrasts.suspects((counted * surplus)[None])
            factors += [contrasts.linear(j) * counted for j in picked]
            symptoms += [Symptom("covariate", contrasts.names[j]) for j in picked]
            count += len(contrasts.names)
        if not sampling.onsets.estimated:  # That would put the onsets into the likelihood.
            pull = expected * (1 - expected) * sample.weight
            slopes = np.pad(odds.slopes(factors * pull), [(len(plain), 0), (0, 0)])
    elif not sampling.onsets.estimated:
        slopes = np.zeros((len(plain), 1))

    def values(rows: Rows) -> list[Array]:
        moments = [*_model_free(sampling, whole.take(rows), design).values()]
        moments += [factor[rows] * surplus[rows] for factor in factors]
        if design.usable is None:
            return moments
        return [np.where(design.usable[rows], moment, 0.0) for moment in moments]

    def finding(tested: Tested) -> Finding:
        def size(j: int) -> float:
            """An uneven rate matters only as far as there are running rows."""
            total = sample.weight.sum()
            share = sample.weight @ running / total if "rate" in symptoms[j].kind else 1.0
            return float(abs(tested.total[j]) * share / total / LEAST_MISPLACED)

        pvalue = _test_spanning_rows(sampling, whole) if design.timed_exits else 1.0
        n_tests = count + (pvalue < 1)
        if corrected(pvalue, n_tests) < LEVEL:
            return Finding(pvalue, n_tests, Symptom("spanning"), np.inf, model_free=True)
        found = tested.finding(symptoms, size, n_tests)
        alone = tested._replace(pvalue=tested.pvalue[: len(plain)]).finding(symptoms, size, n_tests)
        return found._replace(model_free=alone.symptom is not None)

    return Moments(values, np.full(len(symptoms), 0.5), finding, slopes)


def _less_lower_bound(sampling: SamplingModel, sample: Sample, listing: Listing) -> Sample:
    """As if every interval, and every window that cuts its rows, ended that much earlier."""
    assert sample.stop is not None and sample.window_stop is not None
    least = max(listing.least - (sampling.period or 0.0), 0.0)
    if not least or listing.followed:
        return sample
    stop, closes = sample.stop - least, sample.window_stop - least
    return replace(sample, duration=sample.duration - least, stop=stop, window_stop=closes)


def _length(sampling: SamplingModel, sample: Sample) -> Array:
    """Of each row's window. In frames, a change is seen only between two of them."""
    assert sample.window_start is not None and sample.window_stop is not None
    return sample.window_stop - sample.window_start - (sampling.period or 0.0)


def _test_spanning_rows(sampling: SamplingModel, sample: Sample) -> float:
    """The p-value of having no dc row at all, as when windows without a change were not recorded.

    Running rows that end right up to the close imply others that outlast it. A spline would explain
    their absence by a hazard that leaps there, and pass every other test. So the last endings, from
    the middle of the window on, must thin out as under a constant hazard that leaves few dc rows.
    """
    assert sample.window_start is not None and sample.window_stop is not None
    running, ended = sample.running, sample.ended
    if ended.all() or np.any(running & ~ended):
        return 1.0
    length, period = (sample.window_stop - sample.window_start)[running], sampling.period or 0.0
    left = (length - sample.duration[running] + period / 2) / length  # Of the window.
    weight, order = sample.frequency[running] * (length >= 10 * period), np.argsort(left)
    enough = np.searchsorted(np.cumsum(weight[order]), _LAST_ENDINGS)
    stretch = min(np.append(left[order], 1.0)[enough], 0.5)
    if (count := weight @ (left < stretch)) < _ENOUGH_ROWS:
        return 1.0
    # Their places in that stretch are truncated exponential, with this mean and variance.
    odds = _UNSEEN / count
    rate = math.log1p(1 / odds)
    mean, variance = 1 / rate - odds, rate**-2 - odds * (1 + odds)
    found = weight @ np.maximum(1 - left / stretch, 0.0) / count
    return float(ndtr((mean - found) / math.sqrt(variance / count)))


def _model_free(sampling: SamplingModel, sample: Sample, design: OnsetDesign) -> dict[str, Array]:
    """Polynomials of the places of onsets and endings, scaled to a variance of about one."""
    assert sample.start is not None and sample.stop is not None and sample.window_start is not None
    period, rate, length = sampling.period or 0.0, sampling.onsets.rate, _length(sampling, sample)
    running, started = 1.0 * sample.running, 1.0 * ((sample.age == 0) & ~sample.running)
    way = (np.array([sample.start, sample.stop]) - sample.window_start) / length
    at_close = way[1] > 1 - 1e-6
    if period:  # A change is seen half a period after it happens.
        way -= period / 2 / length
        at_close = way[1] > 1
    way.clip(0.0, 1.0, out=way)
    decay: Array | float = 1.0
    if rate:  # To the scale on which onsets are uniform.
        span = -abs(rate) * length
        way = np.expm1(span * (way if rate < 0 else 1 - way)) / np.expm1(span)
        way, decay = way if rate < 0 else 1 - way, np.exp(span)
    place = 2 * way - 1
    (first, last), (first2, last2) = place, place * place
    # In frames, places are the middles of equal cells, and their squares average a little less.
    square = (1 - (period / length) ** 2) / 3 if period else 1 / 3
    slope, bend, moments = first * started, (first2 - square) * started, {}
    if design.listing.ended_only:  # Without the endings' times, nothing falls evenly.
        shown = float(design.timed_exits)
        return {"rate": 1.7 * last * shown, "rate bends": 3.4 * (last2 - square) * shown}
    if design.exits:  # As many intervals are under way when a window closes as when it opens.
        cut = at_close & ~sample.ended
        moments["balance"] = running - decay * cut if rate >= 0 else decay * running - cut
    if design.timed_exits:
        ended = sample.ended.astype(float)
        slope += last * ended
        bend += (last2 - square) * ended
        # Integrals of a line and of a parabola over the time that the row covers.
        moments["cover"] = 0.43 * (last2 - first2)
        if rate:  # Then onsets and endings are not equally many.
            moments["cover"] += 0.43 * (1 - square) * (running - cut - moments["balance"])
        moments["cover bends"] = 0.56 * (last * (last2 - 1) - first * (first2 - 1))
    return moments | {"rate": 1.7 * slope, "rate bends": 3.4 * bend}
