"""Tests of stationarity and independence: do the two groups of rows tell the same story?"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.covariance import Covariance, observed_covariance
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import family_part, fits_family
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Seed, Table
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window._tools.models import Data
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.inference._bootstrap import bootstrap
from sklearn_window.inference._hypotheses import design_effects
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

    See Also
    --------
    stationarity_test, renewal_test

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> sw.inference.stationarity_test(sw.WindowWeibull(), y).estimates.columns.tolist()
    ['all', 'running', 'started']
    """

    statistic: float
    pvalue: float
    estimates: pd.DataFrame


def stationarity_test(
    estimator: Model, X: Rows, y: Table | None = None, *, sample_weight: Column | None = None
) -> CheckResult:
    """Fit the rows running at the window's start apart from the others, and compare the fits.

    This is a likelihood ratio test with one degree of freedom per parameter. If the fit has
    robust standard errors, the p-value allows for clusters and survey weights as Rao and Scott's
    does. The test also rejects when the family is wrong, and when subjects differ, since windows
    open in the intervals of slow subjects more often than those intervals begin. So read it beside
    `plotting.FitDisplay`.

    Parameters
    ----------
    estimator : a family or `WindowGPDTail`, alone or in a pipeline or search
        It is cloned and fitted.
    X, y, sample_weight
        The table, or covariates and the table, as for `fit`.

    Returns
    -------
    CheckResult
        With the estimates from `all` rows, the `running` ones and those that `started` in view.

    See Also
    --------
    renewal_test : The same question with no family.
    sklearn_window.WindowMixedEffects : For subjects that differ.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> sw.inference.stationarity_test(sw.WindowWeibull(), y).pvalue > 0.05
    True
    """
    data = Data.read(X, y, sample_weight)
    fitted, _, sample = data.reaching(data.fit(estimator))
    if not fits_family(fitted):
        raise ValueError(
            f"stationarity_test needs one parametric distribution, not {type(fitted).__name__}. "
            "Use renewal_test, or test a family on the rows of one state and one subject."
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
        found = part.strategy.search(part.objective)
        apart += found.value
        # A supremum at infinity leaves no estimate to show, but still serves the test.
        estimates[name] = np.full(len(names), np.nan)
        with collect_warnings(), suppress(NoEstimateError):
            diagnosis = part.strategy.diagnose(part.objective, found, part.names)
            estimates[name] = part.report(diagnosis, observed_covariance(found)).estimates.natural
    statistic = max(2 * (apart - whole.log_likelihood), 0.0)
    pvalue = float(stats.chi2.sf(statistic, len(names)))
    if whole.estimates.vcov.kind != "observed":
        scores = whole.jacobian @ problem.objective.scores(whole.point)
        pvalue = _adjusted_pvalue(statistic, scores, rows)
    return CheckResult(statistic, pvalue, pd.DataFrame(estimates, names))


def _adjusted_pvalue(statistic: float, scores: Array, rows: Sample) -> float:
    """Rao and Scott's p-value, from the design effects of the two fits' difference."""
    clusters, influence = find_clusters(rows), np.zeros_like(scores)
    for sign, chosen in (1, rows.running), (-1, ~rows.running):
        weight = rows.weight[chosen]
        own = scores[:, chosen] - np.average(scores[:, chosen], axis=1, weights=weight)[:, None]
        influence[:, chosen] = sign * np.linalg.pinv((own * weight) @ own.T, hermitian=True) @ own
    totals, count = clusters.totals(influence), max(clusters.effective_count, 2.0)
    robust = (totals * clusters.copies) @ totals.T * count / (count - 1)
    effects = design_effects(
        Covariance("sandwich", robust, (influence * rows.weight) @ influence.T)
    )
    df = effects.sum() ** 2 / (effects @ effects)
    return float(stats.f.sf(statistic / effects.sum(), df, df * (count - 1)))


class _BothCurves(WindowNPMLE):
    """The NPMLE, with the forward product-limit estimate of the same rows beside it."""

    def _fit(self, sample: Sample) -> None:
        super()._fit(sample)
        self.forward_ = WindowKaplanMeier(covariance="observed", resolution=self.resolution)
        self.forward_._fit(sample)

    def curves(self, times: Array) -> Array:
        dists = self._result.curve, self.forward_._result.curve
        return np.array([dist.sf(np.minimum(times, dist.horizon)) for dist in dists])


def renewal_test(
    y: Table,
    *,
    n_resamples: int = 199,
    n_jobs: int | None = None,
    random_state: Seed = None,
    sample_weight: Column | None = None,
    resolution: float | str | None = None,
) -> CheckResult:
    """Test that the windows show one stationary renewal process, with no family assumed.

    `WindowKaplanMeier` uses only the gaps that start in a window; `WindowNPMLE` adds the first
    gap, which tells the same story only under stationarity. The statistic is the root mean square
    distance between their curves at 19 quantiles of the whole gaps. Its null distribution is that
    of the distance between a block resample's difference and the observed one.

    Parameters
    ----------
    y : table
    n_resamples : int, default 199
        The smallest possible p-value is `1 / (n_resamples + 1)`.
    n_jobs : int, optional
    random_state : int or Generator, optional
    sample_weight : array, optional
        Counts or survey weights, as for `fit`.
    resolution : float or "exact", optional
        The frame period, when durations are counts of frames.

    Returns
    -------
    CheckResult
        With both curves by time.

    See Also
    --------
    stationarity_test : More powerful when a family fits.

    References
    ----------
    Keiding, N. and Gill, R. D. Estimation of the time between repeated events under different
    sampling patterns.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), n_windows=40, random_state=0)
    >>> sw.inference.renewal_test(y, n_resamples=19, random_state=0).pvalue > 0.05
    True
    """
    sample = read_table(y)
    whole = sample.total[sample.ended & ~sample.ageless]
    if not len(whole) or not (sample.running & sample.ended).any():
        raise NoEstimateError(
            "The test needs both lc rows and whole gaps, but one kind is missing."
        )
    times = np.unique(np.quantile(whole, np.arange(1, 20) / 20, method="lower"))
    found = bootstrap(
        _BothCurves(resolution=resolution),
        y,
        statistic=lambda fit: fit.curves(times),
        n_resamples=n_resamples,
        n_jobs=n_jobs,
        random_state=random_state,
        sample_weight=sample_weight,
    )
    curves = found.estimate.to_numpy().reshape(2, -1)
    resampled = found.replicates.to_numpy().reshape(-1, *curves.shape) - curves
    null = np.sqrt(np.mean((resampled[:, 0] - resampled[:, 1]) ** 2, axis=1))
    statistic = float(np.sqrt(np.mean((curves[0] - curves[1]) ** 2)))
    estimates = pd.DataFrame(curves.T, pd.Index(times, name="time"), ["npmle", "kaplan_meier"])
    return CheckResult(
        statistic, float((1 + np.sum(null >= statistic)) / (1 + len(null))), estimates
    )
