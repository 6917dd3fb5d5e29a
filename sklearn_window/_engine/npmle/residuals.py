"""The distribution of lifetimes from residual lives alone.

The residual density is S / mean. So it falls, the survival is the density over its value at
zero, and the mean is one over that value. The maximum likelihood density has a spike at zero,
which no amount of data removes; the corrections replace it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, isotonic_regression
from scipy.special import ndtr

from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_rows
from sklearn_window._engine.npmle.problem import MassFit, MassProblem
from sklearn_window._engine.npmle.solver import maximize_masses
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

CORRECTIONS = ("auto", "flatten", "sloped", "histogram", "none")
_MAX_BARS = 1_000_000


def maximize_residuals(sample: Sample) -> MassFit:
    """Without early cuts or bands, this is the falling density closest to the histogram."""
    problem, duration, ended = MassProblem(sample), sample.duration, sample.ended
    if sample.upper is not None or np.any(duration[~ended] < duration[ended].max()):
        return maximize_masses(problem)
    grid = problem.likelihood
    widths = np.diff(grid.x[grid.past > 0], prepend=0.0)
    raw, mass = grid.past[: len(widths)] / widths, np.zeros(len(grid) + 1)
    heights = isotonic_regression(raw, weights=widths, increasing=False).x
    mass[: len(widths)], mass[-1] = -np.diff(heights, append=0.0), sample.weight[~ended].sum()
    return problem.result(mass, 0)


@dataclass
class _Density:
    """A falling step density: `heights[j]` up to `knots[j]`, and the mass `beyond` the last."""

    knots: Array
    heights: Array
    beyond: float

    def cdf(self) -> tuple[Array, Array]:
        knots = np.append(0.0, self.knots)
        return knots, np.append(0.0, np.cumsum(self.heights * np.diff(knots)))

    def quantile(self, proportion: float) -> float:
        knots, cdf = self.cdf()
        return float(np.interp(proportion, cdf, knots))

    def piece(self, time: float) -> int:
        return min(int(np.searchsorted(self.knots, time)), len(self.knots) - 1)


class Origin:
    """What the rows, and the maximum `found` for them, say of the residual density near zero."""

    def __init__(self, found: MassFit, sample: Sample, bin_width: float | None) -> None:
        self.sample, self.bin_width = sample, bin_width
        self.mean = float(found.mass @ found.times + found.area_beyond)
        survival = np.cumsum(found.mass[::-1])[::-1]
        self.density = _Density(found.times, survival / self.mean, found.area_beyond / self.mean)

    @cached_property
    def cdf(self) -> tuple[Array, Array]:
        """Points to interpolate: Kaplan-Meier's on the residual lives, or the fit's for bands."""
        rows = self.sample
        if rows.upper is not None:
            return self.density.cdf()
        curve = ProductLimit(
            rank_rows(None, rows.duration, rows.ended, rows.tolerance), rows.weight
        )
        return np.append(0.0, curve.times), np.append(0.0, -np.expm1(curve.log_survival))

    @cached_property
    def tallest_bar(self) -> tuple[float, float]:
        """The histogram's peak, and the proportion of the rows in that bar."""
        (times, cdf), width = self.cdf, self.bin_width
        if width is None:  # Freedman and Diaconis's.
            low, high = np.interp(np.array([0.25, 0.75]) * cdf[-1], cdf, times)
            width = 2 * (high - low) / (self.sample.weight @ self.sample.ended) ** (1 / 3)
        edges = width * np.arange(min(np.ceil(times[-1] / width), _MAX_BARS) + 1)
        proportion = float(np.diff(np.interp(edges, times, cdf)).max())
        return proportion / width, proportion

    def check(self) -> dict[str, float]:
        """Momma's check: is the uncorrected mean lower than the tallest bar's count allows?"""
        peak, proportion = self.tallest_bar
        weight = self.sample.weight
        count = proportion * weight.sum() ** 2 / (weight @ (weight / self.sample.frequency))
        return {
            "uncorrected_mean": self.mean,
            "histogram_mean": float(1 / peak),
            "pvalue": float(ndtr(np.log(self.mean * peak) * np.sqrt(count))),
        }

    def corrected(self, correction: str, alpha: float) -> tuple[Array, Array, float]:
        """The times and masses of the lifetimes, and the area beyond them."""
        density, cut = self.density, self.density.quantile(alpha)
        if correction in ("flatten", "sloped"):
            density = _flatten(density, cut, self.sample)
        if correction == "sloped":  # Half the rise of an exponential distribution.
            density = _join(density, cut, density.heights[0] / (1 - alpha / 2))
        elif correction == "histogram":
            density = _join(density, cut, self.tallest_bar[0])
        elif correction == "auto":
            density = _join(density, cut, _log_linear_peak(*self.cdf, self.sample))
        mass = -np.diff(np.append(density.heights, 0.0))
        return density.knots[mass > 0], mass[mass > 0], density.beyond / density.heights[0]


def _flatten(density: _Density, cut: float, sample: Sample) -> _Density:
    piece = density.piece(cut)
    if sample.upper is None and cut < sample.duration[sample.ended].min():
        piece = min(1, len(density.knots) - 1)  # Momma's rule for a spike of one observation.
    return replace(density, heights=np.minimum(density.heights, density.heights[piece]))


def _join(density: _Density, cut: float, peak: float) -> _Density:
    """A line from `peak` at zero to the density at `cut`, or where it is lower."""
    heights = np.minimum(density.heights, peak)
    over = density.knots[:-1][density.heights[:-1] > peak]
    cut = max(cut, over.max(initial=0.0))
    later = density.knots > cut
    level = heights[later][0] if later.any() else heights[-1]
    knots = np.concatenate([cut * np.arange(1, 33) / 32, density.knots[later]])
    line = np.linspace(peak, level, 33)[:-1]
    return _Density(knots, np.concatenate([line, heights[later]]), density.beyond)


def _log_linear_peak(times: Array, cdf: Array, sample: Sample) -> float:
    """Fit `peak * exp(-decay * t)` near zero by local likelihood, with a triangular kernel.

    The kernel covers a proportion of the rows that shrinks as n ** -0.2. The decay cannot be
    negative.
    """
    proportion = min(2 * sample.weight.sum() ** -0.2, 0.9, cdf[-1])
    bandwidth = np.interp(proportion, cdf, times)
    edges = np.linspace(0.0, 1.0, 257)
    middle = (edges[1:] + edges[:-1]) / 2
    seen = np.diff(np.interp(bandwidth * edges, times, cdf)) * (1 - middle)

    def fitted(decay: float) -> Array:
        return np.exp(-decay * middle) * (1 - middle)

    def mismatch(decay: float) -> float:
        return float(np.average(middle, weights=fitted(decay)) - np.average(middle, weights=seen))

    decay = 0.0 if mismatch(0) <= 0 else 200.0 if mismatch(200) >= 0 else brentq(mismatch, 0, 200)
    return float(seen.sum() / (fitted(decay).mean() * bandwidth))
