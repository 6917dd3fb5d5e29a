"""The bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from sklearn_window._engine.confidence import LINKS, critical_value
from sklearn_window._estimator.protocol import has_estimates
from sklearn_window._helpers.options import (
    check_choice,
    check_count,
    make_generator,
    normal_quantile,
)
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Seed, Table
from sklearn_window._helpers.warn import collect_warnings, warn, warn_once
from sklearn_window._tools.clusters import Ids
from sklearn_window._tools.models import Data, unwrap
from sklearn_window._tools.parallel import Shared, run_each
from sklearn_window._tools.warning_counts import commonest_new
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.inference._resampling import ResamplingUnits, block_refitter
from sklearn_window.inference._simulation import parametric_refitter

_MAX_RESAMPLES = 10_000_000
# With fewer effective clusters, percentiles alone cover too little; and with very few, we warn.
_MANY_CLUSTERS, _FEW_CLUSTERS = 50, 9
_MANY_WARNINGS = 0.1
_DECILES = np.arange(1, 10) / 10

Statistic: TypeAlias = Callable[[Model], ArrayLike]


@dataclass(frozen=True)
class BootstrapResult:
    """The outcome of `bootstrap`.

    Attributes
    ----------
    estimate : Series
        The statistic on the data as given.
    replicates : DataFrame
        Resamples x statistics, without the resamples that failed.
    n_failed : int
        Resamples that gave no fit or no statistic.
    n_doubtful : int
        Resamples whose fit would have warned. They are among the replicates.
    confidence : float
    method : str

    See Also
    --------
    bootstrap : Makes it.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> found = sw.inference.bootstrap(sw.WindowExponential(), [1, 2, 6], n_resamples=20)
    >>> found.replicates.shape, found.summary().columns.tolist()
    ((20, 1), ['estimate', 'se', 'lower', 'upper'])
    """

    estimate: pd.Series
    replicates: pd.DataFrame
    n_failed: int
    n_doubtful: int
    confidence: float
    method: str
    _acceleration: Array | None = field(default=None, repr=False)
    _freedom: Array | float = field(default=np.inf, repr=False)
    _note: str = field(default="", repr=False)
    _is_rescaled: bool = field(default=False, repr=False)  # Whether n - 1 of n were drawn.

    def summary(self, confidence: float | None = None) -> pd.DataFrame:
        """`estimate se lower upper` by statistic, by default at the bootstrap's confidence."""
        dof = np.broadcast_to(self._freedom, len(self.estimate))
        # The variance of resamples of G clusters is too small by (G - 1) / G, and is itself noisy.
        level = self.confidence if confidence is None else confidence
        quantiles = critical_value(level, dof) * np.sqrt(1 + (not self._is_rescaled) / dof)
        rows = []
        for j, (estimate, critical) in enumerate(zip(self.estimate, quantiles, strict=True)):
            values = self.replicates.iloc[:, j].dropna().to_numpy()
            if len(values) < 2:
                rows.append([estimate, np.nan, np.nan, np.nan])
                continue
            z = np.array([-critical, critical])
            if self._acceleration is not None:
                below = (np.sum(values < estimate) + np.sum(values <= estimate)) / 2
                bias = ndtri(np.clip(below, 0.5, len(values) - 0.5) / len(values))
                z = bias + (bias + z) / np.maximum(1 - self._acceleration[j] * (bias + z), 1e-9)
            finite = np.isfinite(values).all()
            limits = np.quantile(values, ndtr(z), method="linear" if finite else "nearest")
            if finite and dof[j] < _MANY_CLUSTERS:
                limits = _at_least_normal(limits, estimate, values, critical)
            rows.append([estimate, values.std(ddof=1) if finite else np.inf, *limits])
        table = pd.DataFrame(rows, self.estimate.index, ["estimate", "se", "lower", "upper"])
        if self._note:
            table.attrs["note"], table.columns.name = self._note, self._note
        return table


def _at_least_normal(limits: Array, estimate: float, values: Array, critical: float) -> Array:
    """Widen a percentile interval to the normal one, on a scale that keeps the values' range.

    Resamples of few clusters have no tails and repeat the estimate's bias, but their variance
    holds.
    """
    low, high = min(values.min(), estimate), max(values.max(), estimate)
    link = LINKS["identity" if low <= 0 else "logit" if high < 1 else "log"]
    normal = link.natural(
        link.linear(np.array(estimate)) + np.array([-1, 1]) * critical * link.linear(values).std()
    )
    normal = np.clip(normal, 0 if low == 0 else -np.inf, 1 if high == 1 else np.inf)
    return np.array([min(limits[0], normal[0]), max(limits[1], normal[1])])


@warn_once()
def bootstrap(
    estimator: Model,
    X: Rows,
    y: Table | None = None,
    *,
    statistic: Statistic | None = None,
    kind: str = "block",
    n_resamples: int = 1000,
    confidence: float = 0.95,
    method: str = "percentile",
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool = False,
    groups: Column | None = None,
    sample_weight: Column | None = None,
) -> BootstrapResult:
    """Confidence intervals for any statistic of a fit, by refitting to resampled clusters.

    With under 50 clusters the intervals are widened as by Student's t, and with under 9 it warns.
    It also warns if a model check of the fit to the data failed.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        It is cloned. A search is run again on every resample, with copies kept in one fold.
    X, y
        The table, or covariates and the table, as for `fit`.
    statistic : callable, optional
        From a fitted model to a number, array or Series. By default `params_`, or for a
        nonparametric fit its survival at its own deciles.
    kind : {"block", "parametric"}, default "block"
        "block" draws windows with replacement, or subjects if the table has five or more; one
        drawn twice counts as two. One long log is cut into ten blocks of time, and a survey is
        drawn within each `survey_stratum`. "parametric" keeps each row's place in its window and
        draws its length from the fit, which assumes that the model is right and the intervals
        independent.
    n_resamples : int, default 1000
        At most ten million.
    confidence : float, default 0.95
    method : {"percentile", "bca"}, default "percentile"
        BCa takes its acceleration from a jackknife over clusters, in at most 200 groups.
    n_jobs : int, optional
        As in joblib, whose backend, such as Dask, is honoured.
    random_state : int or Generator, optional
        One seed gives the same resamples for any `n_jobs` and backend.
    progress : bool, default False
        Show a progress bar.
    groups : array, optional
        Each row's cluster, in the place of the table's `subject`. It reaches the searches too.
    sample_weight : array, optional
        Counts if all are whole, and else survey weights, as for `fit`.

    Returns
    -------
    BootstrapResult
        Its `summary()` has `estimate se lower upper` by statistic.

    See Also
    --------
    survival_band, quantile_band, mean_band : Intervals from the fit's covariance, with no refits.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). Bootstrap Methods and their Application.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Exponential(2), random_state=0)
    >>> found = sw.inference.bootstrap(sw.WindowExponential(), y, n_resamples=50, random_state=0)
    >>> print(found.summary().round().loc["scale"].tolist())
    [2.0, 0.0, 2.0, 2.0]
    """
    check_choice("kind", kind, ("block", "parametric"))
    method = method.lower() if isinstance(method, str) else method
    check_choice("method", method, ("percentile", "bca"))
    check_count("n_resamples", n_resamples, 2, _MAX_RESAMPLES)
    normal_quantile(confidence)
    data = Data.read(X, y, sample_weight)
    ids = Ids.read(data.table, groups)
    data, kept = data.with_groups(ids.groups).counted()
    with collect_warnings() as own_warnings:
        fitted = data.fit(estimator)
    for message in own_warnings:
        warn(message)
    unwrap(fitted)[0]._warn_failed_checks()
    with_covariance = statistic is not None
    if statistic is None:
        statistic, names = _default_statistic(fitted)
        estimate = pd.Series(statistic(fitted), names)
    else:
        with warn_once() as issued:
            found = statistic(fitted)
        own_warnings += issued
        index = found.index if isinstance(found, pd.Series) else None
        estimate = pd.Series(np.ravel(np.asarray(found, float)), index)
    clusters = None
    if kind == "block" or method == "bca":
        clusters = ResamplingUnits.find(data, ids.take(kept), fitted)
    seed = make_generator(random_state).integers(2**63)
    job = _Job(
        estimator, fitted, data, clusters, statistic, estimate.index, with_covariance, int(seed)
    )
    values, errors, warned = job.run(kind, n_resamples, n_jobs, progress)
    _report_failures(values, errors, n_resamples)
    _report_warnings(warned, own_warnings, n_resamples)
    acceleration = None
    if method == "bca" and clusters is not None:
        acceleration = _accelerate(job.run("jackknife", clusters.n_jackknife, n_jobs, False)[0])
    replicates = pd.DataFrame(values, columns=estimate.index)
    dof, note = np.full(len(estimate), np.inf), ""
    if kind == "block" and clusters is not None:
        dof, note = _degrees_of_freedom(clusters, fitted, estimate), clusters.note
        _report_few_clusters(clusters, dof, replicates)
    return BootstrapResult(
        estimate,
        replicates,
        len(errors),
        len(warned),
        confidence,
        method,
        acceleration,
        dof,
        note,
        kind == "block" and ids.stratum is not None,
    )


def _degrees_of_freedom(clusters: ResamplingUnits, fitted: Model, estimate: pd.Series) -> Array:
    """The effective clusters less one; fewer for a parameter that rests on some of them."""
    dof = pd.Series(clusters.dof, estimate.index)
    estimator = unwrap(fitted)[0]
    if np.isfinite(dof).all() and clusters.word != "group" and has_estimates(estimator):
        found = estimator._estimates()
        own = pd.Series(found.variance.dof(), found.names, dtype=float)
        dof = np.fmin(dof.to_numpy(), own.reindex(estimate.index.to_list()).to_numpy())
    return np.maximum(np.asarray(dof), 1.0)


def _default_statistic(fitted: Model) -> tuple[Statistic, pd.Index]:
    estimator = _inner(fitted)
    if hasattr(estimator, "params_"):
        return partial(_parameters, list(estimator.params_.index)), estimator.params_.index
    dist, strata = estimator.distribution_, getattr(estimator, "strata_", None)
    times = np.unique(
        dist.ppf(_DECILES) if strata is None else np.median(dist.ppf(_DECILES[:, None]), axis=1)
    )
    times = times[np.isfinite(times)]
    if not len(times):
        times = dist.knots[-1:] if strata is None else np.array([np.min(dist.horizon)])
    names = [f"sf({t:.6g})" for t in times]
    if strata is None:
        return partial(_survival, times), pd.Index(names)
    names = [f"{label}:{name}" for name in names for label in strata]
    return partial(_survival, times[:, None]), pd.Index(names)


def _inner(fitted: Model) -> Model:
    return unwrap(fitted)[0]


def _parameters(names: list[str], fitted: Model) -> Array | pd.Series:
    estimator = unwrap(fitted)[0]
    if has_estimates(estimator) and (found := estimator._estimates()).names == names:
        return found.natural
    return _inner(fitted).params_


def _survival(times: Array, fitted: Model) -> Array:
    return np.ravel(_inner(fitted).distribution_.sf(times))


class _Outcome(NamedTuple):
    values: Array | None
    warned: list[str]
    error: str = ""


@dataclass
class _Job:
    """Everything that a worker needs. Resample i depends only on the seed and on i."""

    model: Model
    fitted: Model
    data: Data
    clusters: ResamplingUnits | None
    statistic: Statistic
    names: pd.Index
    with_covariance: bool
    seed: int

    def _refitter(self, kind: str) -> Callable[[int], Model]:
        clusters = self.clusters
        if kind == "parametric" or clusters is None:
            simulate = parametric_refitter(self.model, self.fitted, self.data)
            return lambda i: simulate(np.random.default_rng([self.seed, i]))
        weighted = clusters if kind == "jackknife" else clusters.rescaled()
        refit = block_refitter(self.model, self.fitted, weighted, self.with_covariance)
        if kind == "jackknife":
            return lambda i: refit(clusters.without(i))
        return lambda i: refit(clusters.draw(np.random.default_rng([self.seed, i])))

    def _prepare(self, kind: str) -> Callable[[int], _Outcome]:
        refit = self._refitter(kind)

        def outcome(number: int) -> _Outcome:
            try:
                with collect_warnings() as warned:
                    return _Outcome(self._as_row(self.statistic(refit(number))), warned)
            except Exception as error:  # Whatever the cause, it is counted and reported.
                return _Outcome(None, [], f"{type(error).__name__}: {error}")

        return outcome

    def run(
        self, kind: str, count: int, n_jobs: int | None, progress: bool
    ) -> tuple[Array, list[str], list[list[str]]]:
        """The statistics, the errors of the failures, and the warnings of those that had any."""
        work = Shared(partial(self._prepare, kind))
        work.ready()  # Refuse at once what no resample could do.
        found = run_each(work, range(count), n_jobs, progress, "resample")
        values = np.array([each.values for each in found if not each.error])
        return values, [f.error for f in found if f.error], [f.warned for f in found if f.warned]

    def _as_row(self, found: ArrayLike) -> Array:
        row = np.ravel(np.asarray(found, float))
        if len(row) != len(self.names) or (
            isinstance(found, pd.Series) and not found.index.equals(self.names)
        ):
            raise ValueError(
                "The statistic has other entries than on the data as given. If a search chooses "
                "among models, give a statistic that all of them have, such as a prediction."
            )
        return row


def _report_failures(values: Array, errors: list[str], count: int) -> None:
    if len(values) < 2:
        raise NoEstimateError(f"{len(errors)} of {count} resamples failed. The first: {errors[0]}")
    if errors:
        warn(
            f"{len(errors)} of {count} resamples failed and are left out, which can make the "
            f"confidence intervals too narrow. The first: {errors[0]}"
        )
    missing = np.isnan(values).any(axis=1).sum()
    if missing:
        warn(
            f"The statistic is NaN, in whole or part, in {missing} of {count} resamples, as beyond "
            "the horizon of a nonparametric fit. Its confidence interval rests on the others."
        )


def _report_warnings(warned: list[list[str]], own: list[str], count: int) -> None:
    """Warn if many resamples gave a warning that the fit to the data did not."""
    many, example = commonest_new(warned, own)
    if many > max(_MANY_WARNINGS * count, 2):
        warn(
            f"{many} of {count} resamples gave a doubtful fit. They are among the replicates, "
            f"so the confidence intervals are doubtful too. Most often: {example}"
        )


def _report_few_clusters(clusters: ResamplingUnits, dof: Array, replicates: pd.DataFrame) -> None:
    few = (dof + 1 < _FEW_CLUSTERS) & (replicates.nunique() > 1).to_numpy()
    if few.any():
        which = "" if few.all() else f" of {replicates.columns[few].tolist()}"
        warn(
            f"The confidence intervals{which} rest on about {dof[few].min() + 1:.0f} "
            f"{clusters.word}s' worth of the {clusters.mass.sum():,}. They are widened for that, "
            "but resamples of so few say little of the statistic's distribution. Prefer the fit's "
            "own summary() and bands, which hold from five on."
        )


def _accelerate(left_out: Array) -> Array:
    frame = pd.DataFrame(left_out).replace([np.inf, -np.inf], np.nan)
    influence = frame.mean() - frame
    influence /= influence.abs().max()
    return ((influence**3).sum() / (6 * (influence**2).sum() ** 1.5)).fillna(0.0).to_numpy()
