"""Plots for choosing a threshold."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklearn_window._helpers.doubts import collect_doubts, doubt
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Column, Model, Rows, Table
from sklearn_window._tools.models import Data, innermost, unwrap
from sklearn_window.distributions import Distribution, Step
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._table import read_table
from sklearn_window.nonparametric import WindowNPMLE
from sklearn_window.plotting._base import BLUE, GREY, RED, Display
from sklearn_window.plotting._fit import mean_curve, read_fit
from sklearn_window.tail import WindowGPDTail


def _thresholds(table: Table, given: Any) -> Any:
    if given is not None:
        return np.ravel(given).astype(float)
    lengths = np.sort(read_table(table).total)
    low, high = np.quantile(lengths, [0.3, np.clip(1 - 30 / len(lengths), 0.5, 0.98)])
    return np.unique(lengths[np.searchsorted(lengths[:-1], np.linspace(low, high, 15))])


class ThresholdStabilityDisplay(Display):
    """The tail's shape, and `scale - shape * threshold`, against the threshold.

    Both are constant above a threshold at which the generalised Pareto law holds.
    """

    _panels = 2

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: Rows,
        y: Table | None = None,
        *,
        thresholds: Column | None = None,
        ax: Any = None,
    ) -> Self:
        """Refit a `WindowGPDTail`, alone or in a pipeline, at each threshold; 95% limits."""
        data, rows, failed = Data.read(X, y), {}, []
        if not isinstance(innermost(estimator)[0], WindowGPDTail):
            raise ValueError(
                "ThresholdStabilityDisplay needs a WindowGPDTail, alone or in a pipeline."
            )
        for threshold in _thresholds(data.table, thresholds):
            model = clone(getattr(estimator, "estimator", estimator))
            innermost(model)[0].set_params(threshold=threshold)
            try:
                with collect_doubts():
                    tail: Model = unwrap(data.fit(model))[0]
            except NoEstimateError:
                failed.append(float(threshold))
                continue
            names = ["shape", "scale"]
            covariance = tail.covariance_.reindex(index=names, columns=names, fill_value=0.0)
            (shape, mixed), (_, scale) = covariance.to_numpy()
            rows[threshold] = {
                "shape": tail.shape_,
                "shape_se": np.sqrt(shape),
                "scale": tail.scale_ - tail.shape_ * threshold,
                "scale_se": np.sqrt(scale - 2 * threshold * mixed + threshold**2 * shape),
            }
        if not rows:
            raise NoEstimateError(f"No threshold of {failed} has enough exceedances. Lower them.")
        if failed:
            doubt(f"The thresholds {failed} have no estimate and are not drawn.")
        return cls(pd.DataFrame.from_dict(rows, orient="index").rename_axis("threshold")).plot(ax)

    def _draw(self, ax: Any) -> None:
        labels = {"shape": "Shape", "scale": "Scale - shape x threshold"}
        for panel, (name, label) in zip(ax, labels.items(), strict=True):
            values, reach = self.data[name], 1.96 * self.data[f"{name}_se"].replace(np.inf, np.nan)
            panel.errorbar(
                self.data.index, values, reach, fmt="o-", color=BLUE, ms=4, lw=1, capsize=2
            )
            panel.set(xlabel="Threshold", ylabel=label)


class MeanExcessDisplay(Display):
    """The mean excess over each threshold, which is a straight line where the tail is Pareto.

    The points come from `WindowNPMLE`, so they allow for censoring and length bias. Without lc
    rows and with the longest row cut, they are restricted to that length and bend down.
    """

    @classmethod
    def from_intervals(cls, y: Table, *, thresholds: Column | None = None, ax: Any = None) -> Self:
        """Draw the points alone."""
        return cls(cls._points(y, thresholds)).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: Rows,
        y: Table | None = None,
        *,
        thresholds: Column | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the points, and the mean excess under a fitted model."""
        fitted, sample = read_fit(estimator, X, y)
        data = cls._points(Data.read(X, y).table, thresholds)
        times = data.index.to_numpy()
        area = mean_curve(fitted, sample, lambda law, t: law.residual_sf(t) * law.mean(), times)
        return cls(data.assign(fit=area / mean_curve(fitted, sample, Distribution.sf, times))).plot(
            ax
        )

    @staticmethod
    def _points(y: Table, thresholds: Any) -> pd.DataFrame:
        law: Any = WindowNPMLE().fit(y).distribution_
        name = "data"
        if np.isnan(law.mean()):
            law, name = (
                Step(law.knots, law.log_survival, tail_area=0.0),
                f"data, up to {law.horizon:.4g}",
            )
        index = pd.Index(_thresholds(y, thresholds), name="threshold")
        return pd.DataFrame({name: law.mean_residual_life(index.to_numpy())}, index)

    def _draw(self, ax: Any) -> None:
        ax.plot(self.data.iloc[:, 0], "o", color=GREY, ms=4, label=self.data.columns[0])
        if "fit" in self.data:
            ax.plot(self.data["fit"], color=BLUE, label="fit")
        ax.set(xlabel="Threshold", ylabel="Mean excess")
        ax.legend(frameon=False)


class CrossValidationDisplay(Display):
    """A search's score against one option: the paired difference from the best, and its error."""

    @classmethod
    def from_estimator(
        cls, search: Model, *, param_name: str | None = None, ax: Any = None
    ) -> Self:
        """Draw a fitted `GridSearchCV`. Options other than `param_name` are set at their best."""
        check_is_fitted(search, "cv_results_")
        results = pd.DataFrame(search.cv_results_)
        names = [c.removeprefix("param_") for c in results if c.startswith("param_")]
        name = names[0] if param_name is None and len(names) == 1 else param_name
        check_choice("param_name", name, names)
        metric = search.refit if isinstance(search.refit, str) else "score"
        results = results.sort_values(f"mean_test_{metric}", ascending=False, kind="stable")
        folds = results.filter(regex=rf"^split\d+_test_{metric}$")
        paired = folds - folds.iloc[0]
        data = pd.DataFrame(
            {"difference": paired.mean(axis=1, skipna=False), "se": paired.sem(axis=1)}
        )
        values = results[f"param_{name}"].infer_objects()
        data.index = pd.Index(values if values.dtype.kind in "iuf" else values.map(str), name=name)
        return cls(data[~data.index.duplicated()].sort_index()).plot(ax)

    def _draw(self, ax: Any) -> None:
        data = self.data
        ax.errorbar(
            data.index, data["difference"], data["se"], fmt="o-", color=BLUE, lw=1, capsize=2
        )
        ax.plot([data["difference"].idxmax()], [0], "o", color=RED, ms=9, zorder=3, label="chosen")
        ax.axhline(0, color=GREY, lw=0.5)
        ax.set(xlabel=data.index.name, ylabel="Held-out score, less the best")
        ax.legend(frameon=False)
