"""The bootstrap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from scipy.special import ndtr, ndtri
from sklearn.utils.parallel import Parallel, delayed

from sklearn_window._estimator.protocol import has_estimates
from sklearn_window._helpers.doubts import collect_doubts, doubt
from sklearn_window._helpers.options import (
    check_choice,
    check_count,
    make_generator,
    normal_quantile,
)
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Seed, Table
from sklearn_window._tools.models import Data, unwrap
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.inference._resampling import Blocks, block_refitter, parametric_refitter

_MAX_RESAMPLES = 10_000_000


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
    n_doubtful : int
        Resamples whose fit would have warned. They are among the replicates.
    confidence : float
    method : str
    """

    estimate: pd.Series
    replicates: pd.DataFrame
    n_failed: int
    n_doubtful: int
    confidence: float
    method: str
    _acceleration: Array | None = field(default=None, repr=False)

    def summary(self, confidence: float | None = None) -> pd.DataFrame:
        """`estimate se lower upper` by statistic, by default at the bootstrap's confidence."""
        reach = normal_quantile(self.confidence if confidence is None else confidence)
        rows = []
        for j, estimate in enumerate(self.estimate):
            values = self.replicates.iloc[:, j].dropna().to_numpy()
            if len(values) < 2:
                rows.append([estimate, np.nan, np.nan, np.nan])
                continue
            z = np.array([-reach, reach])
            if self._acceleration is not None:
                below = (np.sum(values < estimate) + np.sum(values <= estimate)) / 2
                bias = ndtri(np.clip(below, 0.5, len(values) - 0.5) / len(values))
                z = bias + (bias + z) / np.maximum(1 - self._acceleration[j] * (bias + z), 1e-9)
            finite = np.isfinite(values).all()
            limits = np.quantile(values, ndtr(z), method="linear" if finite else "nearest")
            rows.append([estimate, values.std(ddof=1) if finite else np.inf, *limits])
        return pd.DataFrame(rows, self.estimate.index, ["estimate", "se", "lower", "upper"])


def bootstrap(
    estimator: Model,
    X: Rows,
    y: Table | None = None,
    *,
    statistic: Callable[[Any], Any] | None = None,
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
    """Limits for any statistic of a fit, by refitting to resampled windows.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        It is cloned. A search is run again on every resample.
    X, y
        As for `fit`.
    statistic : callable, optional
        From a fitted model to a number, array or Series. By default `params_`, or for a
        nonparametric fit its survival at its own deciles.
    kind : {"block", "parametric"}, default "block"
        "block" draws windows with replacement; one drawn twice counts as two. "parametric" keeps
        each row's place in its window and draws its length from the fit, which assumes that the
        model is right and the intervals independent.
    n_resamples : int, default 1000
        At most ten million.
    confidence : float, default 0.95
    method : {"percentile", "bca"}, default "percentile"
        BCa takes its acceleration from a jackknife over windows, in at most 200 groups.
    n_jobs : int, optional
        As in joblib, whose backend, such as Dask, is honoured.
    random_state : int or Generator, optional
        One seed gives the same resamples for any `n_jobs` and backend.
    progress : bool, default False
        Show a progress bar.
    groups : array, optional
        Blocks larger than the table's windows, such as the drivers behind the clips.
    sample_weight : array, optional
        Frequencies, as for `fit`.
    """
    check_choice("kind", kind, ("block", "parametric"))
    method = method.lower() if isinstance(method, str) else method
    check_choice("method", method, ("percentile", "bca"))
    check_count("n_resamples", n_resamples, 2, _MAX_RESAMPLES)
    normal_quantile(confidence)
    data = Data.read(X, y, sample_weight)
    fitted = data.fit(estimator)
    with_errors = statistic is not None
    if statistic is None:
        statistic, names = _default_statistic(fitted)
        estimate = pd.Series(statistic(fitted), names)
    else:
        found = statistic(fitted)
        index = found.index if isinstance(found, pd.Series) else None
        estimate = pd.Series(np.ravel(np.asarray(found, float)), index)
    blocks = Blocks.find(data, groups) if kind == "block" or method == "bca" else None
    seed = make_generator(random_state).integers(2**63)
    job = _Job(estimator, fitted, data, blocks, statistic, estimate.index, with_errors, int(seed))
    job.prepare(kind)  # Refuse at once what no resample could do.
    values, errors, n_doubtful = _run(partial(job, kind), n_resamples, n_jobs, progress)
    _report_failures(values, errors, n_resamples)
    acceleration = None
    if method == "bca" and blocks is not None:
        left_out, _, _ = _run(partial(job, "jackknife"), blocks.n_jackknife, n_jobs, False)
        acceleration = _accelerate(left_out)
    replicates = pd.DataFrame(values, columns=estimate.index)
    return BootstrapResult(
        estimate, replicates, len(errors), n_doubtful, confidence, method, acceleration
    )


def _default_statistic(fitted: Model) -> tuple[Callable[[Any], Any], pd.Index]:
    estimator = _inner(fitted)
    if hasattr(estimator, "params_"):
        return partial(_parameters, list(estimator.params_.index)), estimator.params_.index
    times = np.unique(estimator.distribution_.ppf(np.arange(1, 10) / 10))
    times = times[np.isfinite(times)]
    if not len(times):
        times = estimator.distribution_.knots[-1:]
    return partial(_survival, times), pd.Index([f"sf({t:.6g})" for t in times])


def _inner(fitted: Model) -> Model:
    return unwrap(fitted)[0]


def _parameters(names: list[str], fitted: Model) -> Array | pd.Series:
    estimator = unwrap(fitted)[0]
    if has_estimates(estimator) and (found := estimator._estimates()).names == names:
        return found.natural
    return _inner(fitted).params_


def _survival(times: Array, fitted: Model) -> Array:
    return _inner(fitted).distribution_.sf(times)


Outcome = tuple[list[Array], list[str], int]


@dataclass
class _Job:
    """Everything that a worker needs. Resample i depends only on the seed and on i."""

    model: Model
    fitted: Model
    data: Data
    blocks: Blocks | None
    statistic: Callable[[Any], Any]
    names: pd.Index
    with_errors: bool
    seed: int

    def prepare(self, kind: str) -> Callable[[int], Any]:
        blocks = self.blocks
        if kind == "parametric" or blocks is None:
            simulate = parametric_refitter(self.model, self.fitted, self.data)
            return lambda i: simulate(np.random.default_rng([self.seed, i]))
        refit = block_refitter(self.model, self.fitted, blocks, self.with_errors)
        if kind == "jackknife":
            return lambda i: refit(blocks.without(i))
        return lambda i: refit(blocks.draw(np.random.default_rng([self.seed, i])))

    def __call__(self, kind: str, numbers: Sequence[int]) -> Outcome:
        refit, values, errors, n_doubtful = self.prepare(kind), [], [], 0
        for number in numbers:
            try:
                with collect_doubts() as doubts:
                    values.append(self._as_row(self.statistic(refit(number))))
                n_doubtful += bool(doubts)
            except Exception as error:  # Whatever the cause, it is counted and reported.
                errors.append(f"{type(error).__name__}: {error}")
        return values, errors, n_doubtful

    def _as_row(self, found: Any) -> Array:
        row = np.ravel(np.asarray(found, float))
        if len(row) != len(self.names) or (
            isinstance(found, pd.Series) and not found.index.equals(self.names)
        ):
            raise ValueError("The statistic has other entries than on the data as given.")
        return row


def _run(
    work: Callable[[Sequence[int]], Outcome], count: int, n_jobs: int | None, progress: bool
) -> tuple[Array, list[str], int]:
    """Batches in order. Waves of them drive the bar, since not every backend can stream results."""
    workers = effective_n_jobs(n_jobs)
    n_batches = workers * (20 if progress else 1 if workers == 1 else 10)
    batches = [b.tolist() for b in np.array_split(np.arange(count), min(count, n_batches))]
    per_wave, outcomes = workers if progress else len(batches), []
    with Parallel(n_jobs=n_jobs) as parallel, _bar(count, progress) as bar:
        for first in range(0, len(batches), per_wave):
            wave = batches[first : first + per_wave]
            outcomes += parallel(delayed(work)(batch) for batch in wave)
            bar.update(sum(map(len, wave)))
    values = np.array([row for outcome in outcomes for row in outcome[0]])
    return values, [e for outcome in outcomes for e in outcome[1]], sum(o[2] for o in outcomes)


def _bar(count: int, shown: bool) -> Any:
    from tqdm import tqdm

    return tqdm(total=count, disable=not shown, unit="resample")


def _report_failures(values: Array, errors: list[str], count: int) -> None:
    if len(values) < 2:
        raise NoEstimateError(f"{len(errors)} of {count} resamples failed. The first: {errors[0]}")
    if errors:
        doubt(
            f"{len(errors)} of {count} resamples failed and are left out, which can make the "
            f"limits too narrow. The first: {errors[0]}"
        )
    missing = np.isnan(values).any(axis=1).sum()
    if missing:
        doubt(
            f"The statistic is NaN, in whole or part, in {missing} of {count} resamples, as beyond "
            "the reach of a nonparametric fit. Its limits rest on the others."
        )


def _accelerate(left_out: Array) -> Array:
    frame = pd.DataFrame(left_out).replace([np.inf, -np.inf], np.nan)
    influence = frame.mean() - frame
    influence /= influence.abs().max()
    return ((influence**3).sum() / (6 * (influence**2).sum() ** 1.5)).fillna(0.0).to_numpy()
