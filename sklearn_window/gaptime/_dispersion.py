"""Whether the counts of events per unit vary more than Poisson counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

from sklearn_window._engine.hazards.coverage import Coverage
from sklearn_window._engine.hazards.gamma_process import log_marginal
from sklearn_window._engine.hazards.product_limit import rank_rows
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array, Table
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse_bounds
from sklearn_window.intervals._table import read_table


@dataclass(frozen=True)
class DispersionResult:
    """The outcome of `dispersion_test`.

    Attributes
    ----------
    statistic, pvalue : float
        Twice the log likelihood ratio, against half a chi-square with one degree of freedom.
    rate : float
        Events per unit of time at risk, under the negative binomial.
    shape : float
        The gamma shape of the units' rates; infinite if they are all the same.
    frequencies : DataFrame
        By count, the number of units `observed`, and expected under `poisson` and
        `negative_binomial`.

    See Also
    --------
    dispersion_test : Computes it.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> found = sw.gaptime.dispersion_test(sw.datasets.make_fleet(random_state=0))
    >>> found.frequencies.columns.tolist()
    ['observed', 'poisson', 'negative_binomial']
    """

    statistic: float
    pvalue: float
    rate: float
    shape: float
    frequencies: pd.DataFrame


def _time_at_risk(sample: Sample) -> Array:
    """Each row's duration, on a clock that runs with the fleet's hazard if that is known."""
    start, stop = sample.start, sample.stop
    if start is None or stop is None or not np.isfinite(start + stop).all():
        return sample.duration
    rows = rank_rows(
        start, stop, sample.ended & (stop - start > 2 * sample.tolerance), sample.tolerance
    )
    if not len(rows.times):
        return sample.duration
    coverage = Coverage(np.column_stack([rows.first, rows.last]), len(rows.times))
    at_risk = coverage.among_rows(np.ones(len(sample)))[:, 0]
    events = np.bincount(rows.last[rows.ended] - 1, minlength=len(at_risk))
    expected = coverage.over_periods(events / np.maximum(at_risk, 1.0))[:, 0]
    return expected * (sample.duration.sum() / expected.sum())


def dispersion_test(y: Table) -> DispersionResult:
    """Test Poisson against negative binomial counts per unit, allowing for time at risk.

    This is a likelihood ratio test. The Poisson lies on the boundary of the negative binomial
    family, so the reference distribution is half a chi-square.

    Overdispersion means that units differ, or that events beget events; the counts cannot tell
    which, but `GapTimeCox(frailty="gamma")` can.

    If the table has `start` and `stop`, time at risk is measured by the whole fleet's Nelson-Aalen
    estimate, so that a unit watched in a bad season is expected to fail more often. The test is of
    the units as sampled: survey weights and subjects play no part, since if all units are alike
    it does not matter how they were chosen.

    Parameters
    ----------
    y : table
        It must include the units that had no event.

    Returns
    -------
    DispersionResult

    See Also
    --------
    GapTimeCox : Tells units that differ from an effect of the last event.

    References
    ----------
    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
    likelihood ratio tests under nonstandard conditions. JASA 82.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> found = sw.gaptime.dispersion_test(sw.datasets.make_fleet(random_state=0))
    >>> found.pvalue < 0.001, round(found.shape)
    (True, 8)
    """
    sample = read_table(y, at_risk=True)
    refuse_bounds(sample, "The counts need every event, but this table lacks some intervals.")
    sample = sample.take(sample.weight > 0)
    counts, time, watched = (
        np.bincount(sample.clusters, v)
        for v in (sample.ended, _time_at_risk(sample), sample.duration)
    )
    counts, time = counts[watched > 0], np.maximum(time[watched > 0], 1e-12 * watched.max())
    if len(counts) < 2 or not counts.any():
        raise NoEstimateError("There is no finite estimate: two units and one event are needed.")
    pooled = counts.sum() / time.sum()

    def best_rate(shape: float) -> float:
        def slope(rate: float) -> float:
            return float(np.sum((counts - rate * time) / (1 + rate * time / shape)))

        return brentq(slope, 0.0, 2 * (counts / time).max(), maxiter=500, xtol=1e-12 * pooled)

    def fit(shape: float) -> float:
        mean = best_rate(shape) * time
        return float(log_marginal(shape, np.ones(len(time)), counts, mean) + counts @ np.log(mean))

    found = minimize_scalar(lambda x: -fit(np.exp(x)), bounds=(-10, 12), method="bounded")
    statistic = max(2 * (-found.fun - fit(np.inf)), 0.0)
    shape = float(np.exp(found.x)) if statistic else np.inf
    rate, observed = best_rate(shape), np.bincount(counts.astype(int))
    times, units = np.unique(time, return_counts=True)
    poisson = stats.poisson(pooled * times)
    mixed = stats.nbinom(shape, shape / (shape + rate * times)) if statistic else poisson
    expected = [[dist.pmf(k) @ units for dist in (poisson, mixed)] for k in range(len(observed))]
    table = pd.DataFrame(expected, columns=["poisson", "negative_binomial"]).rename_axis("count")
    table.insert(0, "observed", observed)
    pvalue = float(stats.chi2.sf(statistic, 1) / 2) if statistic else 1.0
    return DispersionResult(statistic, pvalue, rate, shape, table)
