"""The law of lifetimes from residual lives alone.

The residual density is S / mean. So it falls, the survival is the density over its value at
zero, and the mean is one over that value. The maximum likelihood density has a spike at zero,
which no amount of data removes; the corrections replace it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, isotonic_regression

from sklearn_window._engine.curve_fit import CurveFit
from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_rows
from sklearn_window._engine.masses.problem import Masses, MassProblem
from sklearn_window._engine.masses.solver import maximize_masses
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.options import check_choice, check_count, check_number
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array, Table
from sklearn_window.intervals._refusals import refuse, refuse_kinds
from sklearn_window.intervals._table import column_names
from sklearn_window.nonparametric._base import Nonparametric, require_an_end, step_from_masses
from sklearn_window.nonparametric._npmle import ZERO_RESIDUAL

_MAX_ITER = 1_000_000


@dataclass
class _Density:
    """A falling step density: `heights[j]` up to `knots[j]`, and the chance `beyond` the last."""

    knots: Array
    heights: Array
    beyond: float

    def cdf(self) -> tuple[Array, Array]:
        knots = np.append(0.0, self.knots)
        return knots, np.append(0.0, np.cumsum(self.heights * np.diff(knots)))

    def quantile(self, share: float) -> float:
        knots, cdf = self.cdf()
        return float(np.interp(share, cdf, knots))

    def piece(self, time: float) -> int:
        return min(int(np.searchsorted(self.knots, time)), len(self.knots) - 1)


class DenbyVardi(Nonparametric):
    """The law of lifetimes from the residual lives, or current ages, of intercepted items.

    It takes lc and dc rows of unknown age, exact or in bands, as `intervals.from_residuals` builds
    them, or a plain 1-D array of residual lives.

    Parameters
    ----------
    correction : {"auto", "flatten", "histogram", "none"} or None, default "auto"
        What replaces the spike in the residual density at zero. Without a correction the mean is
        about half the truth. "flatten" caps the density at its value at the `alpha` quantile
        (Denby and Vardi). "histogram" draws a line there from the peak of a histogram with
        Freedman and Diaconis's bin width (Momma). "auto" draws it from a local log-linear fit at
        zero.
    alpha : float, default 0.1
        The share of the residual law that the correction reshapes.
    max_iter : int, optional
        Stop Denby and Vardi's iteration after this many steps, at most a million. By default its
        exact limit is computed.

    Attributes
    ----------
    horizon_, log_likelihood_, optimality_gap_, converged_, counts_, n_iter_
        As in `WindowNPMLE`; the likelihood is that before the correction.
    """

    def __init__(
        self, correction: str | None = "auto", alpha: float = 0.1, max_iter: int | None = None
    ) -> None:
        self.correction = correction
        self.alpha = alpha
        self.max_iter = max_iter

    def _read_table(self, y: Table) -> Sample:
        sample = super()._read_table(y)
        if column_names(y):
            return sample
        return replace(sample, running=np.ones(len(sample), bool), age=np.full(len(sample), np.nan))

    def _fit(self, sample: Sample) -> None:
        correction = "none" if self.correction is None else self.correction
        check_choice("correction", correction, ("auto", "flatten", "histogram", "none"))
        alpha = check_number("alpha", self.alpha, 0, 1)
        refuse_kinds(
            sample,
            ~sample.ageless,
            "DenbyVardi takes lc and dc rows of unknown age: build them with "
            "intervals.from_residuals. For other rows use WindowNPMLE.",
        )
        require_an_end(sample)
        instant = sample.ended & ~sample.banded & (sample.duration == 0)
        refuse(sample, instant, "duration", sample.duration, ZERO_RESIDUAL)
        found = self._maximize(sample)
        self._keep_masses(found, sample, maximum=self.max_iter is None)
        if correction == "none":
            return
        survival = np.cumsum(found.mass[::-1])[::-1]
        mean = found.mass @ found.times + found.area_beyond
        density = _Density(found.times, survival / mean, found.area_beyond / mean)
        if correction == "flatten":
            density = _flatten(density, alpha, sample)
        else:
            estimate = _histogram_peak if correction == "histogram" else _log_linear_peak
            density = _join(density, alpha, estimate(*_residual_cdf(sample, density), sample))
        mass = -np.diff(np.append(density.heights, 0.0))
        area = density.beyond / density.heights[0]
        law = step_from_masses(density.knots[mass > 0], mass[mass > 0], area, sample)
        self._keep(CurveFit(law), sample)

    def _maximize(self, sample: Sample) -> Masses:
        problem = MassProblem(sample)
        if self.max_iter is not None:
            steps = check_count("max_iter", self.max_iter, 1, _MAX_ITER)
            return problem.result(problem.iterate(problem.uniform(), steps), steps)
        duration, ended = sample.duration, sample.ended
        if sample.upper is not None or np.any(duration[~ended] < duration[ended].max()):
            return maximize_masses(problem)
        return problem.result(_grenander(sample, problem), 0)


def _grenander(sample: Sample, problem: MassProblem) -> Array:
    """The masses behind the closest falling density to the raw histogram."""
    ended = sample.ended
    times, rank = rank_times(sample.duration[ended], sample.slack[ended])
    widths = np.diff(times, prepend=0.0)
    raw = np.bincount(rank, sample.weight[ended]) / widths
    heights = isotonic_regression(raw, weights=widths, increasing=False).x
    mass = np.zeros(problem.size + 1)
    mass[: len(times)] = -np.diff(heights, append=0.0)
    mass[-1] = sample.weight[~ended].sum() / problem.unit
    return mass


def _flatten(density: _Density, alpha: float, sample: Sample) -> _Density:
    cut = density.quantile(alpha)
    piece = density.piece(cut)
    if sample.upper is None and cut < sample.duration[sample.ended].min():
        piece = min(1, len(density.knots) - 1)  # Momma's rule for a spike of one observation.
    return replace(density, heights=np.minimum(density.heights, density.heights[piece]))


def _join(density: _Density, alpha: float, peak: float) -> _Density:
    """A line from `peak` at zero to the density at the `alpha` quantile, or where it is lower."""
    heights = np.minimum(density.heights, peak)
    cut = density.quantile(alpha)
    over = density.knots[:-1][density.heights[:-1] > peak]
    cut = max(cut, over.max(initial=0.0))
    later = density.knots > cut
    level = heights[later][0] if later.any() else heights[-1]
    knots = np.concatenate([cut * np.arange(1, 33) / 32, density.knots[later]])
    line = np.linspace(peak, level, 33)[:-1]
    return _Density(knots, np.concatenate([line, heights[later]]), density.beyond)


def _residual_cdf(sample: Sample, density: _Density) -> tuple[Array, Array]:
    """Points to interpolate: Kaplan-Meier's on the residual lives, or the fit's for bands."""
    if sample.upper is not None:
        return density.cdf()
    curve = ProductLimit(
        rank_rows(None, sample.duration, sample.ended, sample.slack), sample.weight
    )
    return np.append(0.0, curve.times), np.append(0.0, -np.expm1(curve.log_survival))


def _histogram_peak(times: Array, cdf: Array, sample: Sample) -> float:
    low, high = np.interp(np.array([0.25, 0.75]) * cdf[-1], cdf, times)
    width = 2 * (high - low) / (sample.weight @ sample.ended) ** (1 / 3)
    edges = width * np.arange(min(np.ceil(times[-1] / width), 10_000) + 1)
    return float(np.diff(np.interp(edges, times, cdf)).max() / width)


def _log_linear_peak(times: Array, cdf: Array, sample: Sample) -> float:
    """Fit `peak * exp(-decay * t)` near zero by local likelihood, with a triangular kernel.

    The kernel covers a share of the rows that shrinks as n ** -0.2. The decay cannot be negative.
    """
    share = min(2 * sample.weight.sum() ** -0.2, 0.9, cdf[-1])
    reach = np.interp(share, cdf, times)
    edges = np.linspace(0.0, 1.0, 257)
    middle = (edges[1:] + edges[:-1]) / 2
    seen = np.diff(np.interp(reach * edges, times, cdf)) * (1 - middle)

    def fitted(decay: float) -> Array:
        return np.exp(-decay * middle) * (1 - middle)

    def mismatch(decay: float) -> float:
        return float(np.average(middle, weights=fitted(decay)) - np.average(middle, weights=seen))

    decay = 0.0 if mismatch(0) <= 0 else 200.0 if mismatch(200) >= 0 else brentq(mismatch, 0, 200)
    return float(seen.sum() / (fitted(decay).mean() * reach))
