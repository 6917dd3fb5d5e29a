"""Tests of stationarity and independence: do the two groups of rows tell the same story?"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from sklearn_window._engine.covariance import observed_errors
from sklearn_window._estimator.protocol import family_part, fits_family
from sklearn_window._helpers.doubts import collect_doubts
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Seed, Table
from sklearn_window._tools.models import Data
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.inference._bootstrap import bootstrap
from sklearn_window.intervals._table import read_table
from sklearn_window.nonparametric import WindowKaplanMeier, WindowNPMLE


@dataclass(frozen=True)
class CheckResult:
    """The outcome of a test. A small `pvalue` speaks against the assumption.

    Attributes
    ----------
    statistic, pvalue : float
    estimates : DataFrame
        The estimates that were compared, side by side.
    """

    statistic: float
    pvalue: float
    estimates: pd.DataFrame


def stationarity_test(
    estimator: Model, X: Rows, y: Table | None = None, *, sample_weight: Column | None = None
) -> CheckResult:
    """Fit the rows running at the window's start apart from the others, and compare the fits.

    This is a likelihood ratio test with one degree of freedom per parameter. It also rejects when
    the family is wrong or the rows of a window are dependent, so read it beside
    `plotting.FitDisplay`. `estimator` is a parametric estimator or `WindowGPDTail`, alone or in a
    pipeline or search; the other arguments are those of `fit`.
    """
    data = Data.read(X, y, sample_weight)
    fitted, _, sample = data.reaching(data.fit(estimator))
    if not fits_family(fitted):
        raise ValueError(
            f"stationarity_test needs one parametric law, not {type(fitted).__name__}. "
            "Use renewal_test."
        )
    problem, whole = fitted._problem(sample.take(sample.weight > 0)), family_part(fitted)
    rows, names = problem.sample, whole.estimates.names
    estimates, apart = {"all": whole.estimates.natural}, 0.0
    for name, chosen in {"running": rows.running, "started": ~rows.running}.items():
        if not (chosen & rows.ended).any():
            kind = "lc" if name == "running" else "nc"
            raise NoEstimateError(
                f"The test needs both groups of rows, but no {kind} row is fitted."
            )
        part = replace(problem, sample=rows.take(chosen))
        found = part.scheme.search(part.regression)
        apart += found.value
        # A supremum at infinity leaves no estimate to show, but still serves the test.
        estimates[name] = np.full(len(names), np.nan)
        with collect_doubts(), suppress(NoEstimateError):
            verdict = part.scheme.judge(part.regression, found, part.names)
            estimates[name] = part.report(verdict, observed_errors(found)).estimates.natural
    statistic = max(2 * (apart - whole.log_likelihood), 0.0)
    pvalue = float(chi2.sf(statistic, len(names)))
    return CheckResult(statistic, pvalue, pd.DataFrame(estimates, names))


class _BothCurves(WindowNPMLE):
    """The NPMLE, with the forward product-limit estimate of the same rows beside it."""

    def _fit(self, sample: Any) -> None:
        super()._fit(sample)
        self.forward_ = WindowKaplanMeier(covariance="observed")
        self.forward_._fit(sample)

    def curves(self, times: Array) -> Array:
        laws = self._result.curve, self.forward_._result.curve
        return np.array([law.sf(np.minimum(times, law.horizon)) for law in laws])


def renewal_test(
    y: Table, *, n_resamples: int = 199, n_jobs: int | None = None, random_state: Seed = None
) -> CheckResult:
    """Test that the windows show one stationary renewal process, with no family assumed.

    `WindowKaplanMeier` uses only the gaps that start in a window; `WindowNPMLE` adds the first
    gap, which tells the same story only under stationarity. The statistic is the root mean square
    distance between their curves at 19 quantiles of the whole gaps. Its null law is that of the
    distance between a block resample's difference and the observed one.
    """
    sample = read_table(y)
    whole = sample.total[sample.ended & ~sample.ageless]
    if not len(whole) or not (sample.running & sample.ended).any():
        raise NoEstimateError(
            "The test needs both lc rows and whole gaps, but one kind is missing."
        )
    times = np.unique(np.quantile(whole, np.arange(1, 20) / 20, method="lower"))
    options: Any = {"n_resamples": n_resamples, "n_jobs": n_jobs, "random_state": random_state}
    found = bootstrap(_BothCurves(), y, statistic=lambda fit: fit.curves(times), **options)
    curves = found.estimate.to_numpy().reshape(2, -1)
    resampled = found.replicates.to_numpy().reshape(-1, *curves.shape) - curves
    null = np.sqrt(np.mean((resampled[:, 0] - resampled[:, 1]) ** 2, axis=1))
    statistic = float(np.sqrt(np.mean((curves[0] - curves[1]) ** 2)))
    estimates = pd.DataFrame(curves.T, pd.Index(times, name="time"), ["npmle", "kaplan_meier"])
    return CheckResult(
        statistic, float((1 + np.sum(null >= statistic)) / (1 + len(null))), estimates
    )
