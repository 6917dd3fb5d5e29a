"""Plots for choosing a threshold."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.coarse import as_delayed
from sklearn_window._engine.confidence import margin_of_error
from sklearn_window._engine.families.onsets import STATIONARY
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import FitsDistribution
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window._tools.models import Data, innermost, unwrap
from sklearn_window.distributions import Distribution, Step
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._table import read_table
from sklearn_window.nonparametric import WindowNPMLE
from sklearn_window.plotting._base import GREY, RED, Axes, Display, Panels, name_ticks
from sklearn_window.plotting._seen import (
    distribution_as_seen,
    is_distorted,
    mean_curve,
    read_fit,
    simulated,
    survival,
)
from sklearn_window.tail import WindowGPDTail


def _thresholds(table: Table, given: Column | None) -> Array:
    if given is not None:
        return pd.unique(np.ravel(given).astype(float))
    sample = read_table(table, allow_states=True)
    lengths = np.sort(sample.total)
    low, high = np.quantile(lengths, [0.3, np.clip(1 - 30 / len(lengths), 0.5, 0.98)])
    return np.unique(lengths[np.searchsorted(lengths[:-1], np.linspace(low, high, 15))])


class ThresholdStabilityDisplay(Display[pd.DataFrame]):
    """The tail's shape, and `scale - shape * threshold`, by threshold, with confidence intervals.

    Both are constant above a threshold at which the generalised Pareto distribution holds.

    Parameters
    ----------
    data : DataFrame
        By threshold: `shape`, `scale` and their standard errors.

    See Also
    --------
    MeanExcessDisplay, CrossValidationDisplay

    References
    ----------
    Coles, S. (2001). An Introduction to Statistical Modeling of Extreme Values. Chapter 4.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.datasets.UniformPareto(0.25), random_state=0)
    >>> Display = sw.plotting.ThresholdStabilityDisplay
    >>> Display.from_estimator(sw.WindowGPDTail(), y, thresholds=[1, 2]).data.index.tolist()
    [1.0, 2.0]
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
        ax: Panels = None,
        sample_weight: Column | None = None,
        log_time: bool = False,
        name: str | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """Refit a tail at each threshold.

        Parameters
        ----------
        estimator : `WindowGPDTail`, alone or in a pipeline
        X, y, sample_weight
            The table, or covariates and the table, as for `fit`.
        thresholds : array, optional
            By default 15 of the lengths, from their 0.3 quantile to where 30 rows are left.
        ax : two matplotlib Axes, optional
        log_time : bool, default False
            Make the axis of thresholds logarithmic.
        name : str, optional
            The group's name, when several share the axes.
        time_unit : str, optional
            The unit that the axes name, such as "days".

        Returns
        -------
        ThresholdStabilityDisplay
        """
        data, rows, half_widths, failed = Data.read(X, y, sample_weight), {}, [], []
        if not isinstance(innermost(estimator)[0], WindowGPDTail):
            raise ValueError(
                "ThresholdStabilityDisplay needs a WindowGPDTail, alone or in a pipeline."
            )
        for threshold in _thresholds(data.table, thresholds):
            model = clone(getattr(estimator, "estimator", estimator))
            innermost(model)[0].set_params(threshold=threshold)
            try:
                with collect_warnings():
                    tail: Model = unwrap(data.fit(model))[0]
            except NoEstimateError:
                failed.append(float(threshold))
                continue
            estimates, slope = tail._estimates(), np.zeros((2, len(tail.params_)))
            slope[1, estimates.names.index("scale")] = tail.scale_
            if "shape" in estimates.names:
                slope[:, estimates.names.index("shape")] = 1.0, -threshold
            with np.errstate(invalid="ignore"):
                variance = estimates.vcov.variance_of(slope)
            errors = np.sqrt(np.where(np.isnan(variance.value), np.inf, variance.value))
            half_widths.append(margin_of_error(variance, 0.95).tolist())
            rows[threshold] = {
                "shape": tail.shape_,
                "shape_se": errors[0],
                "scale": tail.scale_ - tail.shape_ * threshold,
                "scale_se": errors[1],
            }
        if not rows:
            raise NoEstimateError(f"No threshold of {failed} has enough exceedances. Lower them.")
        if failed:
            warn(f"The thresholds {failed} have no estimate and are not drawn.")
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("threshold")
        table.attrs.update(log_time=log_time, margin_of_error=half_widths)
        return cls(table).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, *axes: Axes) -> None:
        data, labels = self.data, {"shape": "Shape", "scale": "Scale - shape x threshold"}
        half_widths = np.array(
            data.attrs.get("margin_of_error", 1.96 * data[["shape_se", "scale_se"]])
        )
        half_widths[np.isinf(half_widths)] = np.nan
        for panel, (column, label), bars in zip(axes, labels.items(), half_widths.T, strict=True):
            panel.errorbar(
                data.index,
                data[column],
                bars,
                fmt="o-",
                color=self._color,
                ms=4,
                lw=1,
                capsize=2,
                label=self._label(),
            )
            panel.set(xlabel=self._timed("Threshold"), ylabel=label, xscale=_time_scale(data))
            if self.name is not None:
                panel.legend(frameon=False)


def _time_scale(data: pd.DataFrame) -> str:
    return "log" if data.attrs.get("log_time") else "linear"


def _npmle(estimator: FitsDistribution, sample: Sample) -> Distribution:
    """The distribution of the rows, which takes onsets as stationary only if the fit does."""
    sampling = estimator._fitted_sampling()
    if sampling.onsets != STATIONARY:
        sample = as_delayed(sample.take(~sample.ageless), sampling.period)
    return WindowNPMLE(resolution=sampling.period)._refit(replace(sample, X=None)).distribution_


def _area_beyond(estimator: FitsDistribution, rows: Sample, times: Array) -> Array:
    dist = distribution_as_seen(estimator, rows.X)
    return np.asarray(dist.residual_sf(times) * dist.mean())


class MeanExcessDisplay(Display[pd.DataFrame]):
    """The mean excess over each threshold, which is a straight line where the tail is Pareto.

    The points come from `WindowNPMLE`, so they allow for censoring and length bias. Without lc
    rows and with the longest row cut, they are restricted to that length and bend down.

    Parameters
    ----------
    data : DataFrame
        By threshold: the points, and the `fit` if there is one.

    See Also
    --------
    ThresholdStabilityDisplay, CrossValidationDisplay

    References
    ----------
    Coles, S. (2001). An Introduction to Statistical Modeling of Extreme Values. Chapter 4.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Exponential(2), random_state=0)
    >>> display = sw.plotting.MeanExcessDisplay.from_intervals(y, thresholds=[0.5, 1])
    >>> display.data["data"].round().tolist()
    [2.0, 2.0]
    """

    @classmethod
    def from_intervals(
        cls,
        y: Table,
        *,
        thresholds: Column | None = None,
        ax: Panels = None,
        sample_weight: Column | None = None,
        log_time: bool = False,
        name: str | None = None,
        resolution: float | str | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """Draw the points alone.

        Parameters
        ----------
        y : table
        thresholds : array, optional
            By default 15 of the lengths, from their 0.3 quantile to where 30 rows are left.
        ax : matplotlib Axes, optional
        log_time : bool, default False
            Make the axis of thresholds logarithmic.
        name : str, optional
            The group's name, when several share the axes.
        sample_weight : array, optional
            Counts or survey weights, as for `fit`.
        resolution : float or "exact", optional
            The frame period, when durations are counts of frames.
        time_unit : str, optional
            The unit that the axes name, such as "days".

        Returns
        -------
        MeanExcessDisplay
        """
        dist = WindowNPMLE(resolution=resolution).fit(y, sample_weight=sample_weight).distribution_
        return cls(cls._points(dist, _thresholds(y, thresholds), log_time)).plot(
            ax, name=name, time_unit=time_unit
        )

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: Rows,
        y: Table | None = None,
        *,
        thresholds: Column | None = None,
        ax: Panels = None,
        sample_weight: Column | None = None,
        log_time: bool = False,
        name: str | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """Draw the points, and the mean excess under a fitted model.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        X, y, sample_weight
            The table, or covariates and the table, as for `fit`.
        thresholds : array, optional
            By default 15 of the lengths, from their 0.3 quantile to where 30 rows are left.
        ax : matplotlib Axes, optional
        log_time : bool, default False
            Make the axis of thresholds logarithmic.
        name : str, optional
            The group's name, when several share the axes.
        time_unit : str, optional
            The unit that the axes name, such as "days".

        Returns
        -------
        MeanExcessDisplay
        """
        fitted, sample = read_fit(estimator, X, y, sample_weight)
        times = _thresholds(Data.read(X, y).table, thresholds)
        data = cls._points(_npmle(fitted, sample), times, log_time)
        if is_distorted(sample):
            reported = _npmle(fitted, simulated(fitted, sample))
            data["fit"] = cls._points(reported, times, log_time).iloc[:, 0]
        else:  # The covariates of rows that start in view are those of all intervals.
            started = ~sample.running & (sample.age == 0)
            rows = sample.take(started) if started.any() else sample
            area, level = (mean_curve(fitted, rows, c, times) for c in (_area_beyond, survival))
            data["fit"] = area / level
        return cls(data).plot(ax, name=name, time_unit=time_unit)

    @staticmethod
    def _points(dist: Distribution, times: Array, log_time: bool) -> pd.DataFrame:
        column = "data"
        if isinstance(dist, Step) and np.isnan(dist.mean()):
            column = f"data, up to {dist.horizon:.4g}"
            dist = Step(dist.knots, dist.log_survival, tail_area=0.0)
        data = pd.DataFrame(
            {column: dist.mean_residual_life(times)}, pd.Index(times, name="threshold")
        )
        data.attrs["log_time"] = log_time
        return data

    def _draw(self, ax: Axes) -> None:
        data = self.data
        label = self._label(data.columns[0])
        ax.plot(data.iloc[:, 0], "o", color=self._data_color, ms=4, label=label)
        if "fit" in data:
            ax.plot(data["fit"], color=self._color, label=self._label("fit"))
        ax.set(
            xlabel=self._timed("Threshold"),
            ylabel=self._timed("Mean excess"),
            xscale=_time_scale(data),
        )
        ax.legend(frameon=False)


class CrossValidationDisplay(Display[pd.DataFrame]):
    """A search's score by one option, as paired differences from the best with standard errors.

    Parameters
    ----------
    data : DataFrame
        By the option's value: `difference` and `se`.

    See Also
    --------
    sklearn_window.model_selection.compare_models : The same numbers for different estimators.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> from sklearn.model_selection import GridSearchCV
    >>> y = sw.datasets.make_windows(sw.datasets.UniformPareto(0.25), random_state=0)
    >>> cv = sw.model_selection.WindowKFold()
    >>> search = GridSearchCV(sw.WindowGPDTail(), {"threshold": [0.25, 1.0]}, cv=cv).fit(y)
    >>> sw.plotting.CrossValidationDisplay.from_estimator(search).data.columns.tolist()
    ['difference', 'se']
    """

    @classmethod
    def from_estimator(
        cls,
        search: Model,
        *,
        param_name: str | None = None,
        ax: Panels = None,
        name: str | None = None,
    ) -> Self:
        """Draw a fitted search.

        Parameters
        ----------
        search : fitted `GridSearchCV`
        param_name : str, optional
            The option to draw, if the search has several. The others are set at their best.
        ax : matplotlib Axes, optional
        name : str, optional
            The search's name, when several share the axes.

        Returns
        -------
        CrossValidationDisplay
        """
        check_is_fitted(search, "cv_results_")
        results = pd.DataFrame(search.cv_results_)
        names = [c.removeprefix("param_") for c in results if c.startswith("param_")]
        option = names[0] if param_name is None and len(names) == 1 else param_name
        check_choice("param_name", option, names)
        metric = search.refit if isinstance(search.refit, str) else "score"
        results = results.sort_values(f"mean_test_{metric}", ascending=False, kind="stable")
        folds = results.filter(regex=rf"^split\d+_test_{metric}$")
        paired = folds - folds.iloc[0]
        data = pd.DataFrame(
            {"difference": paired.mean(axis=1, skipna=False), "se": paired.sem(axis=1)}
        )
        values = results[f"param_{option}"].infer_objects()
        data.index = pd.Index(
            values if values.dtype.kind in "iuf" else values.map(str), name=option
        )
        return cls(data[~data.index.duplicated()].sort_index()).plot(ax, name=name)

    def _draw(self, ax: Axes) -> None:
        data = self.data
        ax.errorbar(
            data.index,
            data["difference"],
            data["se"],
            fmt="o-",
            color=self._color,
            lw=1,
            capsize=2,
            label=self._label(),
        )
        ax.plot(
            [data["difference"].idxmax()],
            [0],
            "o",
            color=RED,
            ms=9,
            zorder=3,
            label=self._label("chosen"),
        )
        ax.axhline(0, color=GREY, lw=0.5)
        if data.index.dtype.kind not in "iuf":
            name_ticks(ax.xaxis, ax.get_xticks(), [t.get_text() for t in ax.get_xticklabels()])
        ax.set(xlabel=self._text(data.index.name or ""), ylabel="Held-out score, less the best")
        ax.legend(frameon=False)
