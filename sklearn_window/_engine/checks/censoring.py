"""The check `censoring`: whether the windows' closes cut as many rows as the fit predicts.

A row that can be watched for the time c is cut with the probability of lasting that long, given how
it came into view. The moment is whether it was cut, less that probability. Far too few cut rows
are the mark of records that list an interval only once it has ended. A table passes untested, with
a p-value of 1, if its own durations call for hardly more cut rows than it has.
"""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.checks.moments import Finding, Moments, Rows, Symptom, Tested, run_tests
from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.coarse import as_delayed
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import Curves

# What is large enough to matter: the proportion of all rows that is missing, while fewer than this
# proportion of the expected cut rows are there. A wrong family is off by much less.
_LEAST_MISSING, _FAR_FEWER = 0.005, 1 / 3
# A study that stops at its last ending has about one row that an observed duration would outlast.
_ENOUGH_EXPECTED = 5.0
_N_BINS, _PASSED = 500, Finding(1.0, 1)
_ADVICE = (
    "Far fewer rows are cut by the close of their window than the fit predicts, so long intervals "
    "are missing and the durations come out too short. If the records list an interval only once "
    "it has ended, build the table with from_spans(..., ended_only=True), which the families, "
    "WindowSpline and WindowNPMLE allow for. If cut rows were dropped, put them back."
)


def check_censoring(
    sampling: SamplingModel, dist: Distribution, sample: Sample
) -> dict[str, Finding]:
    """For a fit that has no scores, and so is taken as known."""
    checks = censoring_moments(sampling, dist, sample)
    return run_tests(checks, find_clusters(sample)) if checks else {}


def censoring_moments(
    sampling: SamplingModel, curves: Curves | Distribution, sample: Sample
) -> dict[str, Moments]:
    """By the name of the check; nothing unless the table says when its windows closed."""
    if sample.start is None or sample.window_stop is None:
        return {}
    if _is_far_from_failing(sample):
        return {"censoring": Moments(lambda _: [], np.empty(0), lambda _: _PASSED)}
    at_risk = _could_be_cut(sampling, sample)
    if not at_risk.any():
        return {}
    limit = np.where(at_risk, sampling.follow_up(sample), sample.duration)
    uncut = np.zeros(len(sample), bool)
    at_close = replace(sample, duration=limit, ended=uncut, upper=None, recall_sd=None, cause=None)
    expected = np.exp(sampling.row_log_likelihoods(curves, as_delayed(at_close, sampling.period)))
    cut, weight = ~sample.ended, sample.weight * at_risk
    surplus = np.where(at_risk, cut - expected, 0.0)

    def values(rows: Rows) -> list[Array]:
        return [surplus[rows]]

    def size(_: int) -> float:
        """The durations that were seen must call for cut rows too, and not only a family's tail."""
        outlasted = _share_outlasting(sample.duration, sample.weight, limit)
        n_cut, n_expected = weight @ cut, min(weight @ (cut - surplus), weight @ outlasted)
        too_few = n_cut < _FAR_FEWER * n_expected
        if not (too_few and (sample.frequency * at_risk) @ outlasted > _ENOUGH_EXPECTED):
            return 0.0
        return float((n_expected - n_cut) / weight.sum() / _LEAST_MISSING)

    def finding(tested: Tested) -> Finding:
        one_sided = np.where(tested.total < 0, tested.pvalue / 2, 1 - tested.pvalue / 2)
        found = tested._replace(pvalue=one_sided).finding([Symptom("ended only")], size)
        return found._replace(model_free=found.symptom is not None, advice=_ADVICE)

    return {"censoring": Moments(values, np.ones(1), finding)}


def _is_far_from_failing(sample: Sample) -> bool:
    """By histograms of the durations and of the times left, which settle it for most tables."""
    assert sample.start is not None and sample.window_stop is not None
    room = sample.window_stop - sample.start
    if not (np.isfinite(room).any() and (longest := sample.duration.max()) > 0):
        return False
    # An irrational scale keeps rounded times off the bins' edges.
    scale = (_N_BINS - 2**-0.5) / longest
    lasted, watched = (
        np.bincount(
            np.fmin(times * scale, _N_BINS).clip(0).astype(np.intp), sample.weight, _N_BINS + 1
        )
        for times in (sample.duration, room)
    )
    expected = watched @ np.cumsum(lasted[::-1])[::-1] / lasted.sum()  # Or a little less.
    n_cut = sample.weight @ ~sample.ended
    return bool(n_cut > 2 * _FAR_FEWER * expected or expected < _LEAST_MISSING * lasted.sum())


def _could_be_cut(sampling: SamplingModel, sample: Sample) -> Array:
    """The rows whose windows closed at known times, which their own endings did not decide."""
    none = np.zeros(len(sample), bool)
    limit, period = sampling.follow_up(sample), sampling.period or 0.0
    at_risk = (limit < np.inf) & (sample.bounds[1] == np.inf) & sampling.uses(sample)
    spare = (limit - sample.duration - period)[sample.ended & at_risk]
    tolerance = sample.tolerance[sample.ended & at_risk]
    if sample.recall_sd is None and np.mean(np.append(spare < -period - tolerance, 0)) > 0.01:
        return none  # Rows were followed beyond the close.
    # In frames, many rows of a busy window end on its last one by chance.
    by_chance = len(sample) / 2 if period else max(sample.n_windows / 10, 1)
    return none if np.count_nonzero(spare <= tolerance) > by_chance else at_risk


def _share_outlasting(duration: Array, weight: Array, limit: Array) -> Array:
    """For each limit, the proportion of the rows that were seen for longer."""
    order = np.argsort(duration)
    below = np.append(0.0, np.cumsum(weight[order]))
    return 1 - below[np.searchsorted(duration[order], limit, side="right")] / below[-1]
