"""Fitting and scoring one model on one fold, with no more work than its scores need."""

from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import finite_scores, share_per_window
from sklearn_window._helpers.typing import Array, Model
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window._tools.clusters import Ids
from sklearn_window._tools.models import Data, fits_checked_rows, innermost, unwrap
from sklearn_window._tools.routing import parts


class Fold(NamedTuple):
    test: Array
    train: Array | None  # None for all other rows.


class FoldScores(NamedTuple):
    clusters: Array  # Those tested.
    parts: Array  # Each one's part in the divisor of the score; they sum to 1.
    shares: Array  # Of the score, as clusters x models; one row for a scorer.
    warned: list[list[str]]  # By model.


@dataclass(frozen=True)
class Entrant:
    """A model, with its fit to all rows, which reviews the data and starts the folds' fits."""

    name: str
    model: Model
    data: Data
    fitted: Model
    warned: list[str]

    @classmethod
    def enter(cls, name: str, model: Model, data: Data) -> Self:
        if data.X is not None and not innermost(model)[0]._traits().takes_covariates:
            model, data = _without_transformers(model), replace(data, X=None, alone=True)
        with _noting(f"the fit of {name!r} to all rows"), collect_warnings() as warned:
            return cls(name, model, data, data.fit(model), warned)

    def relay_warnings(self, count: int, example: str, folds: Sized) -> None:
        for message in dict.fromkeys(self.warned):
            warn(f"{self.name!r} was doubtful on all rows. {message}")
        if count:
            warn(
                f"{self.name!r} was doubtful in {count} of {len(folds)} folds. "
                f"Most often: {example}"
            )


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
    """An entrant's fits to folds: on rows checked once, where that gives the plain refit."""

    def __init__(self, entrant: Entrant, with_covariance: bool) -> None:
        self.entrant, self.sample = entrant, None
        if fits_checked_rows(entrant.fitted):
            with collect_warnings():
                self.sample = entrant.data.reaching(entrant.fitted)[2]
                self.refit = entrant.fitted._refitter(self.sample, with_covariance)
            X = self.sample.X
            self.basis = None if X is None else np.linalg.qr(X - X.mean(axis=0))[0]

    def _keeps_design(self, left_out: Array) -> bool:
        """False if a level or covariate lives in those rows alone. Reading X must judge that."""
        if self.basis is None or not self.basis.size:
            return True
        rows = self.basis[left_out]
        total = rows.sum(axis=0)
        lost = rows.T @ rows + np.outer(total, total) / (len(self.basis) - len(rows))
        return bool(np.linalg.eigvalsh(lost)[-1] < 1 - 1e-6)

    def fit(self, fold: Fold) -> tuple[Model, Sample | None]:
        """The fit, and the checked test rows if they are at hand."""
        data, copies = self.entrant.data, np.ones(len(self.entrant.data), np.intp)
        copies[fold.test] = 0
        if self.sample is not None and fold.train is None and self._keeps_design(fold.test):
            return self.refit(copies), _as_read(self.sample.take(fold.test))
        train = np.flatnonzero(copies) if fold.train is None else fold.train
        return data.take(train).fit(self.entrant.model, review=False), None


def _as_read(rows: Sample) -> Sample:
    return rows if rows.survey is None else rows.surveyed(np.ones(len(rows)))


def score_folds(
    entrants: list[Entrant], ids: Ids, scoring: Callable[..., float] | None, weighted: bool
) -> Callable[[Fold], FoldScores]:
    """The function that scores all entrants on a fold."""
    reads_errors = scoring is not None and not hasattr(scoring, "_uses_likelihood")
    refits = [_Refits(entrant, reads_errors) for entrant in entrants]
    clusters, sizes = ids.clusters()[0], entrants[0].data.sizes

    def shares(each: _Refits, fold: Fold, cluster: Array) -> Array:
        fitted, sample = each.fit(fold)
        estimator = unwrap(fitted)[0]
        if scoring is not None or sample is None:
            held_out = each.entrant.data.take(fold.test)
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
            with _noting(f"a fold of {each.entrant.name!r}"), collect_warnings() as found:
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
