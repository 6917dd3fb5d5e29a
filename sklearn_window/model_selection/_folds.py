"""Fitting and scoring one model on one fold, with no more work than its scores need."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import finite_scores, share_per_window
from sklearn_window._estimator.features import has_formula
from sklearn_window._helpers.typing import Array, Model
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window._tools.clusters import Ids
from sklearn_window._tools.models import Data, fits_checked_rows, innermost, unwrap
from sklearn_window._tools.routing import parts

# A held-out score judges a fit whatever its standard errors, and however needless a parameter. But
# a fit that stopped short of its maximum may score less than its model deserves.
_STOPPED_EARLY = re.compile("did not (converge|settle)")


class Fold(NamedTuple):
    test: Array
    train: Array | None  # None for all other rows.


class FoldScores(NamedTuple):
    clusters: Array  # Those tested.
    parts: Array  # Each one's proportion of the divisor of the score; they sum to 1.
    shares: Array  # Contributions to the score, as clusters x models; one row for a scorer.
    warned: list[list[str]]  # By model.


@dataclass(frozen=True)
class Candidate:
    """A model, with its fit to all rows, which reviews the data and starts the folds' fits."""

    name: str
    model: Model
    data: Data
    fitted: Model
    warned: list[str]

    @classmethod
    def fit(cls, name: str, model: Model, data: Data) -> Self:
        if data.X is not None and not innermost(model)[0]._traits().takes_covariates:
            model, data = _without_transformers(model), replace(data, X=None, alone=True)
        with _noting(f"the fit of {name!r} to all rows"):
            with collect_warnings():  # Only the fits to the folds are scored.
                fitted = data.fit(model, review=False)
            with collect_warnings() as warned:
                data.warn_of_data(fitted)
        return cls(name, model, data, fitted, warned)


@contextmanager
def _noting(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        error.add_note(f"This happened in {place}.")
        raise


def _without_transformers(model: Model) -> Model:
    model = clone(model)
    for pipeline in [part for part in parts(model) if isinstance(part, Pipeline)]:
        pipeline.steps[:-1] = [(name, "passthrough") for name, _ in pipeline.steps[:-1]]
    return model


class _Refits:
    """A candidate's fits to folds: on rows checked once, where that gives the plain refit."""

    def __init__(self, candidate: Candidate, with_covariance: bool) -> None:
        self.candidate, self.sample = candidate, None
        # A formula learns its knots and centres from the rows fitted.
        if fits_checked_rows(candidate.fitted) and not has_formula(candidate.fitted):
            with collect_warnings():
                self.sample = candidate.data.reaching(candidate.fitted)[2]
                self.refit = candidate.fitted._refitter(self.sample, with_covariance)
            X = self.sample.X
            self.basis = None if X is None else np.linalg.qr(X - X.mean(axis=0))[0]

    def _keeps_design(self, left_out: Array) -> bool:
        """False if a level or covariate lives in those rows alone. A plain fit must decide that."""
        if self.basis is None or not self.basis.size:
            return True
        rows = self.basis[left_out]
        total = rows.sum(axis=0)
        lost = rows.T @ rows + np.outer(total, total) / (len(self.basis) - len(rows))
        return bool(np.linalg.eigvalsh(lost)[-1] < 1 - 1e-6)

    def fit(self, fold: Fold) -> tuple[Model, Sample | None]:
        """The fit, and the checked test rows if they are at hand."""
        data, copies = self.candidate.data, np.ones(len(self.candidate.data), np.intp)
        copies[fold.test] = 0
        if self.sample is not None and fold.train is None and self._keeps_design(fold.test):
            return self.refit(copies), _as_read(self.sample.take(fold.test))
        train = np.flatnonzero(copies) if fold.train is None else fold.train
        return data.take(train).fit(self.candidate.model, review=False), None


def _as_read(rows: Sample) -> Sample:
    return rows if rows.survey is None else rows.surveyed(np.ones(len(rows)))


def score_folds(
    candidates: list[Candidate], ids: Ids, scoring: Callable[..., float] | None, weighted: bool
) -> Callable[[Fold], FoldScores]:
    """The function that scores all candidates on a fold."""
    with_covariance = scoring is not None and not hasattr(scoring, "_uses_likelihood")
    refits = [_Refits(candidate, with_covariance) for candidate in candidates]
    clusters, sizes = ids.clusters()[0], candidates[0].data.sizes

    def shares(each: _Refits, fold: Fold, cluster: Array) -> Array:
        with collect_warnings() as warned:
            fitted, sample = each.fit(fold)
        for message in filter(_STOPPED_EARLY.search, warned):
            warn(message)
        estimator = unwrap(fitted)[0]
        if scoring is not None or sample is None:
            held_out = each.candidate.data.take(fold.test)
            if scoring is not None:
                weights = {"sample_weight": held_out.scale_free_weight} if weighted else {}
                return np.array([scoring(fitted, *held_out.arguments, **weights)], float)
            sample = held_out.reaching(fitted)[2]
        scores = finite_scores(estimator._row_scores(sample), sample, estimator._traits())
        return np.bincount(cluster, share_per_window(scores, sample))

    def score(fold: Fold) -> FoldScores:
        tested, cluster = np.unique(clusters[fold.test], return_inverse=True)
        columns, warned = [], []
        for each in refits:
            with _noting(f"a fold of {each.candidate.name!r}"), collect_warnings() as found:
                columns.append(shares(each, fold, cluster))
            warned.append(found)
        # The divisor is the mean weight times the number of windows.
        _, window, length = np.unique(
            ids.window[fold.test], return_inverse=True, return_counts=True
        )
        weight = sizes[fold.test]
        part = weight / weight.sum() - 1 / len(weight) + 1 / (length[window] * len(length))
        return FoldScores(tested, np.bincount(cluster, part), np.column_stack(columns), warned)

    return score
