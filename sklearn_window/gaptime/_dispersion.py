"""Whether the counts of events per unit vary more than Poisson counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

from sklearn_window._engine.hazards.gamma_process import log_marginal
from sklearn_window._helpers.typing import Table
from sklearn_window.exceptions import NoEstimateError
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
    """

    statistic: float
    pvalue: float
    rate: float
    shape: float
    frequencies: pd.DataFrame


def dispersion_test(y: Table) -> DispersionResult:
    """Test Poisson against negative binomial counts per unit, allowing for time at risk.

    Overdispersion means that units differ, or that events beget events; the counts cannot tell
    which. The table must include the units that had no event.
    """
    sample = read_table(y, at_risk=True)
    counts, time = (np.bincount(sample.blocks, v) for v in (sample.ended, sample.duration))
    counts, time = counts[time > 0], time[time > 0]
    if len(counts) < 2 or not counts.any():
        raise NoEstimateError("There is no finite estimate: two units and one event are needed.")
    pooled = counts.sum() / time.sum()

    def best_rate(shape: float) -> float:
        def slope(rate: float) -> float:
            return float(np.sum((counts - rate * time) / (1 + rate * time / shape)))

        return brentq(slope, 0.0, 2 * (counts / time).max(), xtol=1e-12 * pooled)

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
    expected = [[law.pmf(k) @ units for law in (poisson, mixed)] for k in range(len(observed))]
    table = pd.DataFrame(expected, columns=["poisson", "negative_binomial"]).rename_axis("count")
    table.insert(0, "observed", observed)
    pvalue = float(stats.chi2.sf(statistic, 1) / 2) if statistic else 1.0
    return DispersionResult(statistic, pvalue, rate, shape, table)
