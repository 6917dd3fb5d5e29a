"""The check `onsets`: whether windows fall on the process regardless of what it is doing.

Every moment is a sum over rows whose mean is zero in each window, whatever that window's rate of
onsets. So windows without rows need not be known, and intervals need not arrive independently.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sklearn_window._engine.checks.endings import Contrasts
from sklearn_window._engine.checks.moments import Finding, MomentTest, Symptom
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

# What is large enough to matter, as the proportion of all rows that are out of place.
LEAST_MISPLACED = 0.01
_ENOUGH_ROWS = 5  # Of both kinds. With fewer running rows, stationarity is hardly used.


class Design(NamedTuple):
    """What the table allows to be compared."""

    usable: Array | None  # Rows of the windows that opened on a process under way; None for all.
    exits: bool  # Whether every interval was followed to its end or to that of its window.
    timed_exits: bool  # Whether it is also known exactly when each one ended.
    split: bool  # Whether some intervals come in several pieces.


class Means(NamedTuple):
    """The log mean of each row, or of all, per interval that is seen; and its gradient."""

    log: Array
    gradient: Array  # Parameters x rows.


def onset_design(sampling: SamplingModel, sample: Sample) -> Design | None:
    """None if the table cannot show whether onsets are stationary, or was not meant to."""
    start, stop, opens, closes = sample.start, sample.stop, sample.window_start, sample.window_stop
    if start is None or stop is None or opens is None or closes is None:
        return None
    running, weight, length = sample.running, sample.frequency, closes - opens
    if not (np.isfinite(length.sum()) and length.min() > 0 and np.isfinite(start @ stop)):
        return None
    late, slack = (sample.age > 0) & ~running, 1e-6 * length
    n_running, n_late, total = weight @ running, weight @ late, weight.sum()
    if min(n_running, total - n_running - n_late) < _ENOUGH_ROWS:
        return None
    # The pieces of a split interval are cut early and enter late equally often.
    short, few = closes - stop, total * LEAST_MISPLACED / 2
    n_early = weight @ ((short > slack) & ~sample.ended)
    if n_late > n_early + few:
        return None
    exits = n_early <= n_late + few and weight @ (short < -slack) <= few
    timed = exits and sample.upper is None and sample.recall_sd is None
    # A window that opens with a new interval was placed there on purpose.
    usable, fresh = None, (start - opens <= slack) & ~running
    if fresh.any():
        usable = ~fresh
        if sample.window is not None:
            usable = np.bincount(sample.window, fresh)[sample.window] == 0
    if sampling.period and length.min() < 1.5 * sampling.period:  # One frame shows no change.
        usable = (length > 1.5 * sampling.period) & (True if usable is None else usable)
    return Design(usable, bool(exits or sample.recall_sd is not None), bool(timed), n_late > few)


def check_onsets(
    test: MomentTest,
    sampling: SamplingModel,
    sample: Sample,
    design: Design,
    means: Means | None = None,
    contrasts: Contrasts | None = None,
) -> Finding:
    """Without `means`, Little's law is left out, and nothing depends on a fitted distribution."""
    start, stop, opens, closes = sample.start, sample.stop, sample.window_start, sample.window_stop
    assert start is not None and stop is not None and opens is not None and closes is not None
    period, rate, running = sampling.period or 0.0, sampling.onsets.rate, sample.running
    # In frames, a change is seen half a period after it happens, and only between two frames.
    length, origin = closes - opens - period, opens + period / 2

    def place(time: Array) -> Array:
        """From -1 to 1 across the window, on a scale on which onsets are uniform."""
        way = np.clip((time - origin) / length, 0.0, 1.0)
        if rate:
            way = np.expm1(-abs(rate) * length * (way if rate < 0 else 1 - way))
            way /= np.expm1(-abs(rate) * length)
            way = way if rate < 0 else 1 - way
        return 2 * way - 1

    started, first = ~running & (sample.age == 0), place(start)
    # In frames, places are the middles of equal cells, and their squares average a little less.
    square = (1 - (period / length) ** 2) / 3 if period else 1 / 3
    first2 = first * first
    moments = {"rate": 1.7 * first * started, "rate bends": 3.4 * (first2 - square) * started}
    if design.exits:
        cut = ~sample.ended & (closes - stop <= 1e-6 * length)
        decay = np.exp(-abs(rate) * length) if rate else 1.0
        moments["balance"] = running - decay * cut if rate >= 0 else decay * running - cut
    if design.timed_exits:
        last = place(stop)
        last2 = last * last
        moments["rate bends"] += 3.4 * (last2 - square) * sample.ended
        moments["both rates"] = moments["rate"] + 1.7 * last * sample.ended
        # Integrals of a line and of a parabola over the time that the row covers.
        moments["cover"] = 0.43 * (last2 - first2)
        if rate:  # Then onsets and endings are not equally many.
            moments["cover"] += 0.43 * (1 - square) * (1.0 * running - cut - moments["balance"])
        moments["cover bends"] = 0.56 * (last * (last2 - 1) - first * (first2 - 1))
    symptoms = [Symptom(name) for name in moments]
    values, slopes, count = list(moments.values()), None, len(moments)
    if means is not None and design.exits and not (design.split and sample.X is not None):
        onsets = np.expm1(rate * length) / rate if rate else length
        expected = expit(means.log - np.log(onsets))
        counted = (
            running | started if design.usable is None else (running | started) & design.usable
        )
        factors, symptoms, count = counted[None], [*symptoms, Symptom("little")], count + 1
        if contrasts is not None:
            picked = contrasts.suspects(factors * (running - expected))
            factors = np.concatenate([factors, contrasts.linear[picked] * counted])
            symptoms += [Symptom("covariate", j) for j in picked.tolist()]
            count += len(contrasts.linear)
        factors = np.where(expected < 1, factors, 0.0)
        pull = factors * (expected * (1 - expected) * sample.weight)
        if means.gradient.shape[1] == 1:
            pull = pull.sum(axis=1, keepdims=True)
        slopes = np.concatenate(
            [np.zeros((len(values), len(means.gradient))), pull @ means.gradient.T]
        )
        values += list(factors * (running - expected))
    elif test.scores is not None:
        slopes = np.zeros((len(values), len(test.scores)))
    stacked = np.array(values)
    if design.usable is not None:
        stacked = np.where(design.usable, stacked, 0.0)
    # An estimated trend puts the onsets into the likelihood.
    tested = test(stacked, 0.5, None if sampling.onsets.estimated else slopes)

    def size(j: int) -> float:
        """Uneven onsets matter only as far as there are running rows."""
        share = sample.weight @ running / test.total_weight if "rate" in symptoms[j].kind else 1.0
        return float(abs(tested.total[j]) * share / test.total_weight)

    found = tested.finding(symptoms, size, LEAST_MISPLACED, count)
    if found.symptom is None:
        return found
    plain = tested._replace(pvalue=tested.pvalue[: len(moments)])
    model_free = plain.finding(symptoms, size, LEAST_MISPLACED, count).symptom is not None
    return found._replace(model_free=model_free)
