"""The baseline hazard in calendar time: its jumps, their standard errors, and a smooth curve."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.signal import fftconvolve
from scipy.sparse import coo_array, csr_array

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._engine.hazards.gaps import Fleet, calendar, members
from sklearn_window._engine.hazards.risk_sets import RiskSets, Runs
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.rounding import rounding_tolerance
from sklearn_window._helpers.typing import Array

# Runs of jumps, each with its weights.
Windows: TypeAlias = Iterable[tuple[slice, Array | float]]

_PIECES = 256
_CELLS = 8192


@dataclass(frozen=True, eq=False)
class BaselineCovariance(Result):
    """What the standard errors of sums of Breslow's jumps need."""

    variance: Array  # Of each jump, with the parameters taken as known.
    at_risk: Array  # Its denominator.
    firsts: Array  # The first jump of each piece of the calendar.
    drift: Array  # Pieces x reported parameters: the gradient of a piece's log hazard.
    level: float  # The variance of the log of a factor that all jumps share.


@dataclass(frozen=True, eq=False)
class Baseline(Result):
    """The jumps of one stratum's baseline hazard at the event times, by either method."""

    times: Array
    span: tuple[float, float]
    breslow: Array
    inverse_risk: Array
    vcov: BaselineCovariance | None = None

    def count_until(self, times: Array) -> Array:
        return np.searchsorted(self.times, times + rounding_tolerance(0.0, times), side="right")

    def mean_rate(self) -> float:
        """Events over the risk that was exposed to them."""
        if not len(self.times):
            return 0.0
        assert self.vcov is not None
        at_risk, waits = self.vcov.at_risk, np.diff(self.times, prepend=self.span[0])
        waits[-1] += self.span[1] - self.times[-1]
        return float(at_risk @ self.breslow / (at_risk @ waits))


class Sensitivity(NamedTuple):
    """How the risk sets of a fit depend on what it reports."""

    reference: float  # The gap effect in the last bin.
    moments: Array  # Periods x parameters: the gradients of their totals.
    lift: Array  # The slopes of those parameters in the reported ones.
    unabsorbed: Array | float  # By row: the part of a change in baseline that no frailty absorbs.


class Sums(NamedTuple):
    """Weighted sums of jumps, with the variances of their logs."""

    value: Array
    own: Array  # The variance that does not come from the parameters.
    gradient: Array

    @classmethod
    def join(cls, parts: Iterable["Sums"]) -> "Sums":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def variance_of(self, vcov: Covariance) -> Variance:
        return vcov.variance_of(self.gradient).plus(Variance(self.own))


def sum_jumps(baseline: Baseline, windows: Windows) -> Sums:
    """One sum for each run of jumps and weights."""
    vcov = baseline.vcov
    assert vcov is not None
    piece = np.searchsorted(vcov.firsts, np.arange(len(baseline.times)), side="right") - 1
    by_piece, variances = [], []
    for run, weight in windows:
        by_piece.append(np.bincount(piece[run], baseline.breslow[run] * weight, len(vcov.firsts)))
        variances.append(np.sum(vcov.variance[run] * weight**2))
    parts = np.reshape(by_piece, (len(variances), len(vcov.firsts)))
    value = parts.sum(axis=1)
    safe = np.where(value > 0, value, np.inf)
    return Sums(
        value, np.array(variances) / safe**2 + vcov.level, parts @ vcov.drift / safe[:, None]
    )


def overall_level(baseline: Baseline) -> Sums:
    """The baseline's overall height, which the number of events fixes once the risks are given."""
    assert baseline.vcov is not None
    return sum_jumps(baseline, [(slice(None), baseline.vcov.at_risk)])


def fit_baselines(
    sets: RiskSets,
    rows: Fleet,
    runs: Runs,
    times: Array,
    sensitivity: Sensitivity,
    clusters: Clusters | None,
) -> list[Baseline]:
    """One for each stratum of `rows`, in the order of their codes, for a unit in the last bin."""
    cox, at_risk, (start, stop) = sets.rows, sets.total / sensitivity.reference, calendar(rows)
    inverse_risk = np.bincount(cox.event_periods, cox.event_weight**2 / sets.event_risk)
    inverse_risk *= sensitivity.reference / (cox.exposure @ np.ones(cox.n_bins))
    squares = cox.events
    if rows.survey is not None:
        squares = np.bincount(cox.event_periods, cox.event_weight * rows.survey[cox.event_rows])
    jumps, periods, found = cox.events / at_risk, members(runs.strata, len(times)), []
    levels = _level_variances(sets, rows, sensitivity.unabsorbed, clusters)
    for stratum, inside in members(rows.stratum, len(rows)).items():
        own = periods.get(stratum, np.empty(0, np.intp))
        run = slice(own[0], own[-1] + 1) if len(own) else slice(0)
        firsts = np.arange(0, len(own), 1 + len(own) // _PIECES)
        piece = np.arange(len(own)) // (1 + len(own) // _PIECES)
        fraction = jumps[run] / np.bincount(piece, jumps[run])[piece] / sets.total[run]
        average = csr_array((fraction, own, np.append(firsts, len(own))), (len(firsts), len(times)))
        events = cox.events[run].sum()
        level = max(levels[stratum] - squares[run].sum() / events**2, 0.0) if events else 0.0
        gradient = -(average @ sensitivity.moments) @ sensitivity.lift
        vcov = BaselineCovariance(
            squares[run] / at_risk[run] ** 2, at_risk[run], firsts, gradient, level
        )
        span = float(start[inside].min()), float(stop[inside].max())
        found.append(Baseline(times[run], span, jumps[run], inverse_risk[run], vcov))
    return found


def _level_variances(
    sets: RiskSets, rows: Fleet, unabsorbed: Array | float, clusters: Clusters | None
) -> Array:
    """By stratum: the variance of the log baseline's height, from the clusters' residuals."""
    strata = np.zeros(len(rows), np.intp) if rows.stratum is None else rows.stratum
    if clusters is None:
        return np.zeros(strata.max() + 1)
    residual = rows.weight * rows.ended - sets.row_expected
    if rows.stratum is None:
        totals, copies = (
            np.bincount(clusters.codes, residual, len(clusters.copies)),
            clusters.copies,
        )
        owner = np.zeros(len(totals), np.intp)
    else:
        cells = coo_array((residual, (strata, clusters.codes))).tocsr().tocoo()
        totals, copies, owner = cells.data, clusters.copies[cells.col], cells.row
    count = np.bincount(owner, copies)
    squares = np.bincount(owner, totals**2 / np.where(copies > 0, copies, 1.0))
    return (
        squares
        * count
        / np.maximum(count - 1, 1)
        / np.bincount(strata, sets.row_expected * unabsorbed) ** 2
    )


def choose_bandwidth(baseline: Baseline) -> float:
    """The half width that best predicts each jump from the others, by least squares.

    Each time is weighted by the risk exposed at it, so that small risk sets add little noise.
    """
    (first, last), times, jumps = baseline.span, baseline.times, baseline.breslow
    if len(times) < 10:
        return (last - first) / 2
    vcov, step = baseline.vcov, (last - first) / _CELLS
    variance, weight = (jumps**2, 1 / jumps) if vcov is None else (vcov.variance, vcov.at_risk)
    cell = np.minimum((times - first) / step, _CELLS - 1).astype(np.intp)
    mass, gain, noise = (
        np.bincount(cell, v, _CELLS) for v in (jumps, weight * jumps, weight * variance)
    )
    exposed = np.interp(np.arange(_CELLS), cell, weight)
    # Times on a lattice, such as dates, must not be taken for a rhythm.
    narrowest = min(max(4.0, 3 * np.median(np.diff(times)) / step), _CELLS / 8)
    widths, losses = np.geomspace(narrowest, _CELLS / 2, 30), []
    for width in widths:
        kernel = 1 - (np.arange(-int(width), int(width) + 1) / width) ** 2
        sums, norm = (fftconvolve(v, kernel, "same") for v in (mass, np.ones(_CELLS)))
        rate = sums / norm
        # The last term keeps noise from choosing a rough curve where a smooth one does as well.
        losses.append(exposed @ rate**2 - 2 * gain @ rate + 2.6 * noise @ (1 / norm))
    return float(widths[np.argmin(losses)] * step)


def kernel_windows(baseline: Baseline, at: Array, width: float) -> Windows:
    """Epanechnikov's weights around each time, rescaled near the ends of the time observed."""
    events, (first, last) = baseline.times, baseline.span
    low, high = np.clip([(first - at) / width, (last - at) / width], -1, 1)
    area = np.maximum(width * (high - low - (high**3 - low**3) / 3), 1e-300)
    near = map(slice, np.searchsorted(events, at - width), np.searchsorted(events, at + width))
    return (
        (run, (1 - ((events[run] - time) / width) ** 2) / norm)
        for run, time, norm in zip(near, at, area, strict=True)
    )
