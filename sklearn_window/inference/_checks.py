"""Tests of stationarity and independence: do the two groups of rows tell the same story?"""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.model import conclude
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.features import _named_frame
from sklearn_window._estimator.protocol import (
    Estimator,
    FitsDistribution,
    FitsFamily,
    fits_distribution,
    fits_family,
    has_likelihood,
)
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Seed, Table
from sklearn_window._helpers.warn import collect_warnings, warn_once
from sklearn_window._tools.models import Data, unwrap
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.inference._bootstrap import bootstrap
from sklearn_window.inference._hypotheses import rao_scott_pvalue, wald_test
from sklearn_window.intervals._table import as_frame, read_kinds, read_table
from sklearn_window.nonparametric import WindowKaplanMeier, WindowNPMLE

_OF_STATIONARITY = ["onsets", "ages"]
_INDICATOR = "in_the_other_group"
_CONFOUNDED = (
    "The covariates tell the running rows from the others, so the model already gives each group "
    "its own distribution and nothing is left to test. Run the test without those covariates."
)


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


@warn_once()
def stationarity_test(
    estimator: Model, X: Rows, y: Table | None = None, *, sample_weight: Column | None = None
) -> CheckResult:
    """Test whether the rows running at the window's start follow the same model as the others.

    A family is fitted to each group, and the fits are compared by a likelihood ratio test with one
    degree of freedom for each parameter that both groups identify. If the fit has robust standard
    errors, the p-value has Rao and Scott's adjustment. Where the groups cannot be fitted apart, as
    with random effects, alternating states or a spline, it is a Wald test that running rows have a
    time ratio of 1.

    The test also rejects a wrong family, and a pooled fit to subjects that differ. So it warns if a
    model check fails on the started rows, which do not need stationarity.

    Parameters
    ----------
    estimator : parametric estimator, alone or in a pipeline or search
        It is cloned and fitted. With a number as its `onset_trend`, that trend is tested.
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
    model = data.fit(estimator)
    fitted, sample = unwrap(model)[0], data.as_fitted(model)
    sample = sample.take(sample.weight > 0)
    _require_testable(fitted)
    likelihood = fitted._likelihood(sample) if fits_family(fitted) else None
    _require_both_groups(sample if likelihood is None else likelihood.sample)
    # A smoothing penalty would be chosen anew in each group, so the fits would not be nested.
    found = None
    if isinstance(likelihood, Objective) and not likelihood.model.is_smooth:
        found = _test_separate_fits(likelihood, cast(FitsFamily, fitted)._parametric_fit())
    found = found or _test_time_ratio(fitted, replace(data, X=unwrap(model, data.X)[1]), sample)
    _warn_other_failures(fitted, sample)
    return found


def _require_testable(fitted: Estimator) -> None:
    name = type(fitted).__name__
    if not fits_distribution(fitted):
        raise ValueError(f"{name} has a baseline in calendar time, and assumes no stationarity.")
    if not (fits_family(fitted) or has_likelihood(fitted)):
        raise ValueError(
            f"stationarity_test compares likelihood estimates of parameters, which {name} does not "
            "have for running rows. Use renewal_test."
        )
    onsets = cast(FitsDistribution, fitted)._fitted_sampling().onsets
    if onsets.estimated or onsets.unrestricted:
        raise ValueError(
            "With onset_trend='estimate' or 'any' the model assumes no stationarity. Test it with "
            "onset_trend=0, or test an estimated trend with wald_test(fit, 'onset_trend')."
        )


def _require_both_groups(rows: Sample) -> None:
    for kind, chosen in ("lc", rows.running), ("nc", ~rows.running):
        if not (chosen & rows.ended).any():
            raise NoEstimateError(
                f"The test needs both groups of rows, but no {kind} row is fitted."
            )


def _warn_other_failures(fitted: Model, sample: Sample) -> None:
    """Warn of the failed checks that non-stationarity cannot explain, as far as one can tell."""
    if not fitted.checks_["failed"].drop(_OF_STATIONARITY, errors="ignore").any():
        return
    probe, started = copy(fitted), sample.take(~sample.running)
    with collect_warnings(), suppress(ValueError):  # Some models need running rows.
        probe = fitted._refit(started)
        probe._run_checks(started)
    probe._checks_ = [c for c in probe._stored_checks() if c.name not in _OF_STATIONARITY]
    probe._warn_failed_checks()


def _test_time_ratio(fitted: Model, data: Data, sample: Sample) -> CheckResult:
    if sample.X is not None and _rank(np.c_[sample.X, sample.running]) == _rank(sample.X):
        raise NoEstimateError(_CONFOUNDED)
    for code, cause in enumerate(getattr(fitted, "causes_", ())):
        if len(np.unique(sample.running[sample.cause == code])) < 2:
            raise NoEstimateError(
                f"The cause {cause!r} does not end both running and started rows, so the two "
                "cannot be compared. Pool it with another cause, or test the time to any ending "
                "with the family alone."
            )
    model, estimates = clone(fitted), {"all": fitted.params_}
    if fitted.formula is not None:
        model.set_params(formula=f"{fitted.formula} + {_INDICATOR}")
    frame = as_frame(data.table)
    running = read_kinds(frame["censoring"], frame.index) >= 2
    for name, others in ("running", ~running), ("started", running):
        X = _with_column(data.table if data.X is None and fitted.formula else data.X, others)
        with collect_warnings():
            fit = replace(data, X=X, alone=False).fit(model, review=False)
        estimates[name] = fit.params_.reindex(fitted.params_.index)
    found = wald_test(fit, [name for name in fit.params_.index if name.endswith(_INDICATOR)])
    return CheckResult(found.statistic, found.pvalue, pd.DataFrame(estimates))


def _with_column(X: Rows, indicator: Array) -> Rows:
    frame = pd.DataFrame() if X is None else _named_frame(X)
    return frame.assign(**{_INDICATOR: 1.0 * indicator})


def _rank(X: Array | None) -> int:
    """The number of covariates that are neither constant nor collinear."""
    if X is None:
        return 0
    spread = np.ptp(X, axis=0)
    varying = (X - X[0])[:, spread > 0] / spread[spread > 0]
    return varying.shape[1] - _null_space(varying.T).shape[1]


def _null_space(vectors: Array) -> Array:
    """The directions, as columns, that are orthogonal to every column of `vectors`."""
    unit = np.sqrt((vectors**2).sum(axis=1) + 1e-300)
    unit = np.maximum(unit, 1e-9 * unit.max(initial=0.0))
    strengths, axes = np.linalg.eigh(vectors @ vectors.T / unit / unit[:, None])
    return axes[:, strengths < 1e-9] / unit[:, None]


def _test_separate_fits(objective: Objective, whole: FamilyFit) -> CheckResult | None:
    """None if a group is too small for the whole model, so that the fits are not nested."""
    rows, names, free = objective.sample, whole.estimates.names, objective.lower < objective.upper
    scores, df = objective.row_scores(whole.point).scores() * free[:, None], int(free.sum())
    estimates = {"all": whole.estimates.natural}
    gain = float(whole.point @ objective.penalty @ whole.point / 2 - whole.log_likelihood)
    for name, chosen in ("running", rows.running), ("started", ~rows.running):
        model, own, unknown = objective.model, rows.take(chosen), np.empty((len(scores), 0))
        if _rank(own.X) < _rank(rows.X):
            # Coefficients that these rows do not identify stay at zero, and the maximum is the
            # same.
            model = model.with_effects(alpha=max(model.effects.alpha, 1e-9))
            unknown = _null_space(np.c_[scores[:, chosen], np.diag(1.0 * ~free)])
        with collect_warnings():
            part, found = model.solve(own)
        if part.names != objective.names or np.any((part.lower == part.upper) & free):
            return None
        gain, df = gain + found.value, df - unknown.shape[1]
        # A supremum at infinity leaves no estimate to show, but still serves the test.
        estimates[name] = np.full(len(names), np.nan)
        with collect_warnings(), suppress(NoEstimateError):
            fitted = conclude(part, part.model.diagnose(part, found), "observed")
            values = fitted.result.estimates.natural
            size = np.outer(np.abs(whole.jacobian).sum(axis=1), np.abs(unknown).max(axis=0))
            identified = np.all(np.abs(whole.jacobian @ unknown) <= 1e-5 * size, axis=1)
            estimates[name] = np.where(identified, values, np.nan)
    statistic = max(2 * gain, 0.0)
    if df < 1:
        raise NoEstimateError(_CONFOUNDED)
    pvalue = float(stats.chi2.sf(statistic, df))
    if whole.estimates.vcov.kind != "observed":
        effects, dof = _design_effects(scores, rows, df)
        if effects.max() > 1e-9:  # A group of one row shows no variation.
            pvalue = rao_scott_pvalue(statistic, df, effects, dof)
    return CheckResult(statistic, pvalue, pd.DataFrame(estimates, names))


def _design_effects(scores: Array, rows: Sample, df: int) -> tuple[Array, float]:
    """Those of the difference between the groups' estimates, and their degrees of freedom."""
    clusters, groups = find_clusters(rows), (rows.running, ~rows.running)
    scores, information = scores / np.sqrt(scores**2 @ rows.weight + 1e-300)[:, None], []
    for chosen in groups:
        weight = rows.weight[chosen]
        scores[:, chosen] -= np.average(scores[:, chosen], axis=1, weights=weight)[:, None]
        information.append((scores[:, chosen] * weight) @ scores[:, chosen].T)
    # The efficient score for the difference, which exists even if a group's information is
    # singular.
    share = information[0] @ np.linalg.pinv(information[0] + information[1], hermitian=True)
    efficient = rows.running * scores - share @ scores
    strengths, axes = np.linalg.eigh((efficient * rows.weight) @ efficient.T)
    whitened = (axes / np.sqrt(np.maximum(strengths, 1e-12)))[:, -df:].T @ efficient
    totals, count = clusters.totals(whitened), max(clusters.effective_count, 2.0)
    deviations = clusters.deviations(totals)
    robust = deviations @ deviations.T * (count / (count - 1) if clusters.stratum is None else 1.0)
    return np.linalg.eigvalsh(robust), max((count - 1) * clusters.dof_share, 1.0)


class _BothCurves(WindowNPMLE):
    """The NPMLE, with the forward product-limit estimate of the same rows beside it."""

    def _fit(self, sample: Sample) -> None:
        super()._fit(sample)
        self.forward_ = WindowKaplanMeier(covariance="observed", resolution=self.resolution)
        self.forward_._fit(sample)

    def _run_checks(self, sample: Sample, solved: object = None) -> None:
        """The test is itself the check."""

    def curves(self, times: Array) -> Array:
        dists = self._result.curve, self.forward_._result.curve
        return np.array([dist.sf(np.minimum(times, dist.horizon)) for dist in dists])


@warn_once()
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
