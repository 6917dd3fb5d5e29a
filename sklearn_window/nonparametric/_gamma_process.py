"""A hazard between the empirical one and a Weibull."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import gammaincinv, softmax
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.coarse import as_bands
from sklearn_window._engine.covariance import observed_covariance
from sklearn_window._engine.curve_fit import CurveFit
from sklearn_window._engine.hazards.gamma_process import log_marginal, weibull_increments
from sklearn_window._engine.hazards.gaps import bin_of
from sklearn_window._engine.newton import Maximum, by_differences, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.bins import choose_edges
from sklearn_window._estimator.docs import documented
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array, Column
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Exponential, PiecewiseExponential
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse_bands
from sklearn_window.nonparametric._base import Nonparametric, require_an_end


@dataclass(frozen=True, eq=False)
class BinnedHazardFit(CurveFit):
    """By bin: the events and exposure, and the posterior mean and variance of the hazard."""

    counts: Array
    exposure: Array
    mean: Array
    variance: Array


@documented
class GammaProcessHazard(Nonparametric):
    """A piecewise-constant hazard with a gamma-process prior around a Weibull.

    The estimate is the posterior mean, averaged over the Weibull's log shape and log level under
    a flat prior. It runs from events over exposure in each bin, at a small `precision`, to a
    Weibull's, averaged over each bin, at a large one. Rows of unknown age cannot be used, and a
    warning says so.

    If the longest row ends, the last bin's hazard goes on; if not, the distribution is unknown
    beyond it.

    Parameters
    ----------
    precision : float, optional
        The prior's weight, as a number of rows at risk; may be infinite. By default it is chosen
        by marginal likelihood.
    n_bins : int, default 20
        Bins between quantiles of the whole durations, at most 500.
    bin_edges : array, optional
        The inner edges instead.
    resolution : float, optional
        The frame period, when durations are counts of frames. A count of k is then a duration
        within half a period of k periods, and each edge moves to the middle of its period. The
        first bin's hazard is taken to hold for the intervals that are too short to be seen.

    Attributes
    ----------
    precision_ : float
        As given, or as chosen.
    bin_edges_ : ndarray
        The inner edges.
    {curve}

    See Also
    --------
    GapTimeCox : The same prior, with a baseline in calendar time.

    References
    ----------
    {gap_times}

    Examples
    --------
    >>> from sklearn_window import GammaProcessHazard, distributions
    >>> lengths = distributions.Exponential(2).rvs(5000, random_state=0)
    >>> print(GammaProcessHazard(n_bins=3).fit(lengths).hazard_.estimate.round(1).tolist())
    [0.5, 0.5, 0.5]
    """

    _result: BinnedHazardFit

    _describes_counts = False

    def __init__(
        self,
        precision: float | None = None,
        n_bins: int = 20,
        bin_edges: Column | None = None,
        *,
        resolution: float | None = None,
    ) -> None:
        self.precision = precision
        self.n_bins = n_bins
        self.bin_edges = bin_edges
        self.resolution = resolution

    def _rows_used(self, sample: Sample) -> Array:
        return ~sample.ageless

    def _fit(self, sample: Sample) -> None:
        refuse_bands(sample, "GammaProcessHazard needs exact times. Use WindowNPMLE.")
        rows = sample.take(self._rows_used(sample))
        require_an_end(rows, "rows of known age")
        if len(rows) < len(sample):
            warn(
                f"GammaProcessHazard leaves out the {len(sample) - len(rows)} lc and dc row(s) of "
                "unknown age. Select the other rows yourself, or use WindowNPMLE."
            )
        total, inner = rows.total, choose_edges(self.n_bins, self.bin_edges, rows)
        if period := self._period():
            inner = period * np.unique(np.floor(inner / period + 1e-9) + 0.5)
            rows = as_bands(rows, period)
            inner = inner[inner > rows.age.min() + period / 4]
            assert rows.upper is not None
            total = rows.age + np.fmax(rows.duration, rows.upper)
        self.bin_edges_ = inner[inner < np.max(total - rows.tolerance)]
        edges = np.concatenate([[0.0], self.bin_edges_, [total.max()]])
        widths, bins = np.diff(edges), bin_of(total, rows.tolerance, self.bin_edges_)
        counts = np.bincount(bins, rows.weight * rows.ended, len(widths))
        if np.count_nonzero(counts) < 2:
            raise NoEstimateError(
                "There is no finite estimate of the Weibull's shape: all events fall in one bin. "
                "Use more bins or more varied data."
            )
        exposure = _time_in_bins(total, rows.weight, edges) - _time_in_bins(
            rows.age, rows.weight, edges
        )
        if period:
            exposure = _less_unused_frames(
                exposure, counts, bins[rows.ended], rows.take(rows.ended)
            )
        posterior = _Posterior(edges, counts, np.maximum(exposure, 0.0) / widths)
        if self.precision is None:
            self.precision_ = posterior.best_precision()
        else:
            self.precision_ = check_number("precision", self.precision, closed="right")
        mean, variance = posterior.moments(self.precision_)
        closed = rows.ended[total >= total.max() - rows.tolerance].all()
        tail = Exponential(widths[-1] / mean[-1]) if closed else None
        dist = PiecewiseExponential(edges, -np.append(0.0, np.cumsum(mean)), tail=tail)
        fit = BinnedHazardFit(dist, counts, exposure, mean / widths, variance / widths**2)
        self._keep(fit, sample.take(self._rows_used(sample)))

    def _fixed_options(self) -> dict[str, Any]:
        return {"bin_edges": self.bin_edges_}

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """The hazard by bin: `left right estimate lower upper events exposure`.

        The credible intervals are those of a gamma distribution with the posterior's mean and
        variance.
        """
        check_is_fitted(self)
        fit, edges = self._result, self._result.curve.knots
        outside = (1 - check_number("confidence", confidence, 0, 1)) / 2
        scale = fit.variance / fit.mean
        lower, upper = (gammaincinv(fit.mean / scale, q) * scale for q in (outside, 1 - outside))
        limits = {"estimate": fit.mean, "lower": lower, "upper": upper}
        seen = {"events": fit.counts, "exposure": fit.exposure}
        return pd.DataFrame({"left": edges[:-1], "right": edges[1:], **limits, **seen})

    @property
    def hazard_(self) -> pd.DataFrame:
        """`summary()` at 95%."""
        return self.summary()


def _time_in_bins(times: Array, weight: Array, edges: Array) -> Array:
    """The weighted time from 0 to each of `times`, shared out over the bins."""
    bins, size = np.searchsorted(edges[1:-1], times), len(edges) - 1
    passed = weight.sum() - np.cumsum(np.bincount(bins, weight, size))
    return passed * np.diff(edges) + np.bincount(bins, weight * (times - edges[bins]), size)


def _less_unused_frames(exposure: Array, counts: Array, bins: Array, ended: Sample) -> Array:
    """The exposure, less what the rows that `ended` are expected to have left of their last frame.

    The expectation is under each bin's own maximum likelihood hazard, which a few EM steps find.
    """
    assert ended.upper is not None
    width, unused = ended.upper - ended.duration, np.full(len(ended), 0.5)
    for _ in range(10):
        found = exposure - np.bincount(bins, ended.weight * width * unused, len(counts))
        x = counts[bins] / found[bins] * width
        unused = -1 / np.expm1(-x) - 1 / x
    return found


class _Posterior:
    """Over the prototype's (log level, log shape), with times in units of a middle edge."""

    def __init__(self, edges: Array, counts: Array, at_risk: Array) -> None:
        self.edges, self.counts, self.at_risk = edges / edges[len(edges) // 2], counts, at_risk

    def _increments(self, points: Array) -> Array:
        return np.exp(points[..., :1]) * weibull_increments(self.edges, np.exp(points[..., 1:]))

    def _log_density(self, precision: float, points: Array) -> Any:
        return log_marginal(precision, self._increments(points), self.counts, self.at_risk)

    def _mode(self, precision: float) -> Maximum:
        start = np.array([np.log(self.counts.sum() / (np.diff(self.edges) @ self.at_risk)), 0.0])
        objective = by_differences(lambda point: self._log_density(precision, point))
        return maximize(objective, start, size=self.counts.sum(), tolerance=1e-5)

    def best_precision(self) -> float:
        def loss(log_precision: float) -> float:
            found = self._mode(np.exp(log_precision))
            return float(np.linalg.slogdet(-found.hessian)[1] / 2 - found.value)

        top = np.log(1e3 * self.at_risk.max())
        best = minimize_scalar(loss, bounds=(-7.0, max(top, 0.0)), method="bounded")
        return np.inf if loss(np.inf) <= best.fun + 0.01 else float(np.exp(best.x))

    def moments(self, precision: float) -> tuple[Array, Array]:
        """The posterior mean and variance of each increment, on a grid that holds all the mass."""
        found = self._mode(precision)
        axes = np.linalg.cholesky(observed_covariance(found).covariance + 1e-14 * np.eye(2))
        with np.errstate(all="ignore"):
            for radius in (8, 16, 32):
                line = np.linspace(-radius, radius, 5 * radius + 1)
                points = found.point + np.stack(np.meshgrid(line, line), axis=-1) @ axes.T
                density = np.nan_to_num(self._log_density(precision, points), nan=-np.inf)
                if max(density[[0, -1]].max(), density[:, [0, -1]].max()) < density.max() - 15:
                    break
        probability = softmax(density.ravel())
        prior = self._increments(points.reshape(-1, 2)[probability > 1e-16])
        probability, rate = probability[probability > 1e-16], precision + self.at_risk
        given = prior if np.isinf(precision) else (precision * prior + self.counts) / rate
        mean = probability @ given
        return mean, probability @ (given - mean) ** 2 + mean / rate
