"""A nonparametric curve for each stratum. The strata share nothing, so each is fitted alone."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_window._engine.joint import warnings_about
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.strata.result import StratifiedCurves
from sklearn_window._engine.strata.rows import (
    in_stratum,
    rejoined,
    rows_of_strata,
    scores_by_stratum,
    stratum_sample,
)
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.typing import Array
from sklearn_window.nonparametric._base import Nonparametric


def _added(counts: list[dict[str, float]]) -> dict[str, float]:
    return {kind: sum(each[kind] for each in counts) for kind in counts[0]}


# How the attributes of the strata's fits make those of the whole.
_JOINED: dict[str, Any] = {
    "horizon_": min,
    "log_likelihood_": sum,
    "n_iter_": sum,
    "optimality_gap_": max,
    "converged_": all,
    "covariance_type_": lambda kinds: " and ".join(sorted(set(kinds))),
    "unused_counts_": _added,
    "counts_": _added,
}


class CurvesByStratum(Nonparametric):
    """A subclass has the option `strata`, and gives `_fit_curve` in the place of `_fit`."""

    strata: str | Sequence[str] | None
    _result: Any  # With strata, `StratifiedCurves`.

    def _fit_curve(self, sample: Sample) -> object:
        raise NotImplementedError

    def _compare_strata(self, sample: Sample, fits: list[Any], curves: list[Any]) -> None:
        """Keep a test of equal curves, if there is one. `curves` are what `_fit_curve` returned."""

    def _strata_option(self) -> object:
        return self.strata

    def _traits(self) -> Traits:
        return super()._traits()._replace(takes_covariates=self.strata is not None)

    def _without_strata(self) -> Self:
        alone = self._blank()
        del vars(alone)["_strata_"], alone.feature_names_in_
        alone.strata, alone.n_features_in_ = None, 0
        return alone

    def _of_stratum(self, code: int) -> Self:
        """The estimator of one stratum's curve."""
        alone = self._without_strata()
        alone._result = self._result.members[code]
        return alone

    def _by_stratum(self, table: Callable[[Self], Any]) -> Any:
        """Each stratum's table, one below the other."""
        strata = self._strata()
        assert strata is not None
        tables = {label: table(self._of_stratum(j)) for j, label in enumerate(strata.labels)}
        return pd.concat(tables, names=[strata.name])

    def _fit(self, sample: Sample) -> None:
        if not (strata := self._strata()):
            self._fit_curve(sample)
            return
        curves, rows = [], rows_of_strata(sample, strata.labels)
        fits = [self._without_strata() for _ in rows]
        for label, fit, own in zip(strata.labels, fits, rows, strict=True):
            with warnings_about(in_stratum(label)):
                curves.append(fit._fit_curve(stratum_sample(sample, own)))
        # Rows that the fit leaves out need no stratum, and so may stand in any.
        used = sample if (mask := self._rows_used(sample)) is None else sample.take(mask)
        sizes = np.bincount(np.asarray(used.X)[:, -1].astype(np.intp), used.weight)
        self._result = StratifiedCurves([fit._result for fit in fits], sizes / sizes.sum())
        for name, join in _JOINED.items():
            if name in vars(fits[0]):
                setattr(self, name, join([vars(fit)[name] for fit in fits]))
        self._compare_strata(used, self._result.members, curves)

    def _row_scores(self, sample: Sample) -> Array:
        if not self._strata():
            return super()._row_scores(sample)
        return scores_by_stratum(
            lambda code, rows: self._of_stratum(code)._row_scores(stratum_sample(sample, rows)),
            sample,
            self._result.shares,
        )

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        if not (strata := self._strata()):
            return super()._simulate(sample, rng)
        rows = rows_of_strata(sample, strata.labels)
        drawn = [
            self._of_stratum(code)._simulate(stratum_sample(sample, own), rng)
            for code, own in enumerate(rows)
        ]
        return rejoined(drawn, rows, sample)
