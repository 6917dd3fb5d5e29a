"""What `report` asks of an estimator. The defaults suit an accelerated failure time model."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import ClassVar, NamedTuple, NotRequired, TypedDict

import numpy as np
import pandas as pd

from sklearn_window._engine.clusters import count_codes, find_clusters
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.spline.knots import horizon
from sklearn_window._engine.strata.comparison import common_ages
from sklearn_window._estimator.features import covariate_terms, has_formula, strata_of
from sklearn_window._estimator.protocol import DistributionFit, fits_distribution
from sklearn_window._estimator.strata import Strata
from sklearn_window._helpers.typing import Array


class DataRecord(TypedDict):
    """What a fit remembers of its rows. Counts stand for repeated rows; survey weights do not."""

    kinds: list[float]  # The rows fitted, in the order of `KINDS`.
    left_out: float
    clusters: dict[str, int]  # How many there are, and how many windows and subjects, if named.
    means: Array | None  # The row of the design matrix at the average covariates.
    weighted: bool  # Whether the fit was given `sample_weight`.
    # By state, or once for all rows. Older fits lack these.
    horizons: NotRequired[list[list[float]]]  # By stratum: the greatest age observed.
    common_ages: NotRequired[list[list[float]]]  # At which strata are compared.


def record_data(
    sample: Sample,
    fitted: Array | None,
    n_weightless: int,
    weighted: bool,
    average_row: Callable[[Array, Array], Array],
    has_strata: bool = False,
) -> DataRecord:
    """`fitted` marks the rows of `sample` that the estimator uses."""
    rows = sample if fitted is None else sample.take(fitted)
    counts = rows if rows.survey is None else replace(rows, weight=rows.frequency)
    kinds, clusters = list(counts.counts().values()), {}
    if rows.window is not None:
        clusters["windows"] = count_codes(rows.window)
    if rows.subject is not None:
        clusters["subjects"] = count_codes(rows.subject)
    if rows.subject is None and rows.survey is None:  # The usual case, without a second count.
        clusters["clusters"] = clusters.get("windows", round(sum(kinds)))
    else:
        clusters["clusters"] = round(find_clusters(rows).count)
    unused = 0.0 if fitted is None else float(sample.frequency @ ~fitted)
    states = [rows]
    if rows.state is not None:
        states = [rows.take(rows.state == code) for code in np.unique(rows.state)]
    codes = np.unique(np.asarray(rows.X)[:, -1]) if has_strata else None
    return DataRecord(
        kinds=kinds,
        left_out=unused + n_weightless,
        clusters=clusters,
        means=None if rows.X is None else average_row(rows.X, rows.weight),
        weighted=weighted,
        horizons=[_horizons(own, codes) for own in states],
        common_ages=[common_ages(own) for own in states if has_strata],
    )


def _horizons(rows: Sample, strata: Array | None) -> list[float]:
    parts = (
        [rows] if strata is None else [rows.take(np.asarray(rows.X)[:, -1] == j) for j in strata]
    )
    return [horizon(part) if len(part) else 0.0 for part in parts]


class Effect(NamedTuple):
    """A parameter that is the coefficient of a design column: `<part>:<column>`, or `<column>`."""

    part: str  # Such as "shape", a state or a cause. It is empty for the main coefficients.
    column: str
    term: str  # With the part before it, as in the parameter's name.


class Described:
    """How an estimator's parameters are to be read."""

    _ratio: ClassVar[str] = "time ratio"

    def _average_row(self, X: Array, weight: Array) -> Array:
        """The row of the design matrix `X` at the average covariates, missing values aside.

        Its stratum is the largest.
        """
        means = weight @ X / weight.sum()
        if strata := self._strata():
            means[-1] = np.argmax([weight @ (X[:, -1] == j) for j in range(len(strata.levels))])
        if has_formula(self):
            average = vars(self)["_formula_"].get("average", [])
            means[: len(average)] = average
        for j in np.flatnonzero(np.isnan(means)):
            if (known := ~np.isnan(X[:, j])).any():
                means[j] = np.average(X[known, j], weights=weight[known])
        return means

    def _strata(self) -> Strata | None:
        return strata_of(self)

    def _stratum_rows(self, row: Array) -> dict[str, Array]:
        """The average row as 1 x columns, in each stratum; without strata, under ""."""
        if not (strata := self._strata()):
            return {"": np.reshape(row, (1, -1))}
        # Terms that read the strata's columns make the average row differ between strata.
        own = (vars(self).get("_formula_") or {}).get("average_by_stratum")
        own = own or [np.ravel(row)[:-1]] * len(strata.labels)
        return {label: np.append(own[j], j)[None] for j, label in enumerate(strata.labels)}

    def _ratio_name(self, part: str) -> str:
        """What the exponential of a coefficient is, in this `Effect.part` of the model."""
        last = part.rpartition(":")[2]
        if last.startswith("weight"):
            return "odds ratio"
        return "shape ratio" if last == "shape" else self._ratio

    def _parameter_table(self, confidence: float) -> pd.DataFrame:
        return getattr(self, "summary")(confidence)  # noqa: B009  Not every estimator has one.

    def _internal_parameters(self) -> list[str]:
        """The names in `params_` that mean little to a reader, such as those of a basis."""
        return []

    def _reported_fits(self) -> dict[str, DistributionFit]:
        """The distributions whose means and quantiles are shown, by the prefix of their rows."""
        return {"": self._distribution_fit()} if fits_distribution(self) else {}

    def _warn_extrapolation(
        self, X: Array | None, times: Array | None, part: str | None = None, n_averages: int = 0
    ) -> None:
        """Warn if confidence intervals at these times, or for None the mean's, lie beyond the data.

        `part` is a key of `_reported_fits`. With `n_averages`, the intervals are for the averages
        over so many equal runs of rows. A named family is meant to extrapolate, and never warns.
        """

    def _report_tables(self, confidence: float) -> dict[str, pd.DataFrame]:
        """Further tables of `estimate`, and perhaps `lower` and `upper`, by their titles."""
        return {}

    def _effects(self, names: Iterable[str]) -> dict[str, Effect]:
        """Those of these parameters that are coefficients of covariates."""
        terms = covariate_terms(self)
        term_of = {column: term for term, columns in terms.items() for column in columns}
        found = {}
        for name in names:
            starts = [0, *(j + 1 for j, sign in enumerate(name) if sign == ":")]
            start = next((start for start in starts if name[start:] in term_of), None)
            if start is not None:
                prefix, column = name[:start], name[start:]
                found[name] = Effect(prefix[:-1], column, prefix + term_of[column])
        return found

    def _terms(self, names: Iterable[str]) -> dict[str, list[str]]:
        """The coefficients among these parameters, by column of `X` or term of the formula."""
        found: dict[str, list[str]] = {}
        for name, effect in self._effects(names).items():
            found.setdefault(effect.term, []).append(name)
        return found
