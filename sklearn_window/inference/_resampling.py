"""Drawing resamples, and fitting a model to them."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, effective_count, strata_of
from sklearn_window._engine.sample import repeat_windows
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.protocol import fits_distribution
from sklearn_window._helpers.typing import Array, Model
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window._tools.clusters import Ids, advice_for_few_windows, count_of
from sklearn_window._tools.models import Data, fits_checked_rows, unwrap
from sklearn_window.intervals._values import to_survey_weights

_MAX_JACKKNIFE = 200


@dataclass
class ResamplingUnits:
    """The independent clusters of a data set. Cluster b stands for `mass[b]` equal ones."""

    of_row: Array
    mass: Array
    data: Data  # Without the counts that went into `mass`.
    ids: Ids
    word: str  # What a cluster is.
    stratum: Array | None = None  # By cluster, in a stratified survey.

    @classmethod
    def find(cls, data: Data, ids: Ids, fitted: Model) -> Self:
        """A count repeats its row within its cluster, or as new clusters if the table has none."""
        traits = unwrap(fitted)[0]._traits()
        if traits.subject_effects or traits.onset_times or not fits_distribution(unwrap(fitted)[0]):
            ids = replace(ids, blocks=None)  # Their likelihoods join the rows of a window.
        codes, word = ids.clusters(2 if traits.subject_effects else ENOUGH_CLUSTERS)
        if ids.stratum is not None and word == "group":
            codes = pd.factorize(codes * count_of(ids.stratum) + ids.stratum)[0]
        count, counts = count_of(codes), data.counts
        units = cls(codes, np.ones(count, np.int64), data, ids, word, strata_of(codes, ids.stratum))
        if word == "window" and count == len(data):
            units.word = "row"
            if counts.max() > 1:
                units.mass, units.data = (
                    counts.astype(np.int64),
                    replace(data, weight=np.ones(count)),
                )
                return units
        return units._checked()

    @cached_property
    def _stratum_sizes(self) -> Array:
        assert self.stratum is not None
        return np.bincount(self.stratum, self.mass).astype(np.int64)

    def rescaled(self) -> Self:
        """With the weights that make up for drawing n - 1 of a survey stratum's n clusters."""
        if self.stratum is None:
            return self
        sizes = self._stratum_sizes[self.stratum][self.of_row]
        factor, table = sizes / np.maximum(sizes - 1, 1), self.data.table
        if np.ptp(factor) == 0:
            return self
        if self.data.has("survey_weight"):
            factor *= to_survey_weights(table["survey_weight"], "survey_weight", table.index)
        return replace(self, data=self.data.with_table(table.assign(survey_weight=factor)))

    def _checked(self) -> Self:
        if len(self.mass) < 2:
            remedy = "Leave groups out."
            if self.word != "group":
                remedy = advice_for_few_windows(self.data.table) or "Use more data."
            raise ValueError(
                f"The block bootstrap needs several {self.word}s, but the table has one. {remedy}"
            )
        return self

    @property
    def effective_count(self) -> float:
        """By their weights. Infinite for independent rows that count alike."""
        sizes = np.bincount(self.of_row, self.data.sizes)
        if self.word == "row" and sizes.min() == sizes.max():
            return np.inf
        return effective_count(sizes, self.mass)

    @property
    def dof(self) -> float:
        """The effective clusters less one, in the proportion that the survey strata leave."""
        count, dof = self.mass.sum(), self.effective_count - 1
        if self.stratum is None:
            return dof
        return float(min(dof / (count - 1), 1.0) * (count - len(self._stratum_sizes)))

    @property
    def note(self) -> str:
        """What a summary must say of them."""
        notes = ["by subject"] if self.word == "subject" else []
        if self.ids.subject is not None and self.word in ("window", "row"):
            notes.append(f"by window (under {ENOUGH_CLUSTERS} subjects)")
        notes += [f"by {self.ids.n_blocks} blocks of time"] * (self.word == "block")
        notes += ["survey weights"] * (self.data.survey is not None)
        return ", ".join(notes + ["survey strata"] * (self.stratum is not None))

    def draw(self, rng: np.random.Generator) -> Array:
        """The number of copies of each row."""
        total, count = self.mass.sum(), len(self.mass)
        if self.stratum is not None:
            return self._draw_within_strata(rng)[self.of_row]
        if total == count:
            return np.bincount(rng.integers(count, size=count), minlength=count)[self.of_row]
        return rng.multinomial(total, self.mass / total)[self.of_row]

    def _draw_within_strata(self, rng: np.random.Generator) -> Array:
        """Rao and Wu's n - 1 of n. A lone cluster is doubled or dropped, which gives its square."""
        assert self.stratum is not None
        sizes, order = self._stratum_sizes, np.argsort(self.stratum, kind="stable")
        draws = np.where(sizes > 1, sizes - 1, 2 * rng.integers(2, size=len(sizes)))
        ends = np.repeat(np.cumsum(sizes), draws)
        places = rng.integers(ends - np.repeat(sizes, draws), ends)
        drawn = order[np.searchsorted(np.cumsum(self.mass[order]), places, side="right")]
        return np.bincount(drawn, minlength=len(order))

    @property
    def n_jackknife(self) -> int:
        return int(min(self.mass.sum(), _MAX_JACKKNIFE))

    def without(self, part: int) -> Array:
        """The copies of each row when every `n_jackknife`-th cluster, from `part`, is left out."""
        order = np.random.default_rng(0).permutation(len(self.mass))
        upto = (np.cumsum(self.mass[order]) - part - 1) // self.n_jackknife + 1
        copies = self.mass.copy()
        copies[order] -= np.diff(upto, prepend=0)
        return copies[self.of_row]

    def resample(self, copies: Array) -> Data:
        """The data with these copies of each row. A copied window or subject is a new one."""
        data, ids = self.data, self.ids
        if self.mass.max() > 1:
            rows = np.flatnonzero(copies)
            return replace(data.take(rows), weight=copies[rows].astype(float))
        rows, window = repeat_windows(ids.window, copies)
        order = np.argsort(window, kind="stable")
        labels = {"window": window[order]} if data.has("window") else {}
        if ids.subject is not None:
            labels["subject"] = repeat_windows(ids.subject, copies)[1][order]
        found = data.take(rows[order])
        return found.with_table(found.table.assign(**labels)) if labels else found


def block_refitter(
    model: Model, fitted: Model, clusters: ResamplingUnits, with_covariance: bool
) -> Callable[[Array], Model]:
    """A function from the copies of each row to a fitted model."""
    if fits_checked_rows(fitted):
        template = copy(fitted).set_params(**fitted._fixed_options())
        with collect_warnings():  # The fit has read the same rows.
            return template._refitter(clusters.data.as_fitted(fitted), with_covariance)
    model, own = _fix_options(model, fitted), unwrap(fitted)[0]

    def refit(copies: Array) -> Model:
        found = clusters.resample(copies).fit(model, review=False)
        if _lacks_a_level(unwrap(found)[0], own):
            raise ValueError("The resample lacks a level of a categorical covariate.")
        return found

    return refit


def _lacks_a_level(refitted: Model, fitted: Model) -> bool:
    """Whether the same columns, under the same formula, gave another design matrix."""
    one, other = (
        (list(getattr(each, "feature_names_in_", ())), getattr(each, "formula", None))
        for each in (refitted, fitted)
    )
    return bool(one[0]) and one == other and refitted._feature_names() != fitted._feature_names()


def _fix_options(model: Model, fitted: Model) -> Model:
    model = inner = clone(model)
    while isinstance(inner, Pipeline):
        inner = inner[-1]
    if isinstance(inner, WindowEstimator):
        inner.set_params(**unwrap(fitted)[0]._fixed_options())
    return model
