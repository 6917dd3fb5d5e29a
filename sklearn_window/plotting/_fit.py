"""Plots that hold a fitted distribution against the rows."""

import copy
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_window._engine.coarse import evenly_spread
from sklearn_window._engine.families.epochs import epoch_of
from sklearn_window._engine.npmle.frames import as_lifetimes
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.categories import level_text
from sklearn_window._estimator.features import _named_frame, reference_levels
from sklearn_window._estimator.inputs import split_arguments
from sklearn_window._estimator.protocol import FitsDistribution, fits_family
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window.distributions import Distribution
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._table import as_frame
from sklearn_window.plotting._base import GREY, RED, Axes, Display, Panels, label_ratios
from sklearn_window.plotting._seen import (
    beyond,
    distribution_as_seen,
    is_distorted,
    mean_curve,
    read_fit,
    residual_survival,
    seen_survival,
    simulated,
    survival,
    without_bounds,
)

_FEW_ENDINGS = 10  # A panel with fewer is hidden, if the other has ten times as many.
_MOST_GROUPS = 7  # A category with more levels is pooled, unless it is asked for.


def _naive_fit(estimator: FitsDistribution, sample: Sample) -> FitsDistribution | None:
    """The same family, fitted as if every row were whole."""
    if not fits_family(estimator) or (sample.state is not None and hasattr(estimator, "states_")):
        return None
    rows, naive = without_bounds(sample.take(sample.middle > 0)), copy.copy(estimator)
    whole = np.ones(len(rows), bool)
    rows = replace(rows, ended=whole, running=~whole, age=np.zeros(len(rows)), recall_sd=None)
    if "threshold" in vars(naive):
        vars(naive)["threshold"] = vars(naive)["threshold_"]
    if "covariance" in vars(naive):
        vars(naive)["covariance"] = "observed"  # The cheapest.
    if "onset_trend" in vars(naive):
        vars(naive)["onset_trend"] = 0.0
    if naive._fitted_sampling().onsets.estimated:  # It belongs to a family inside.
        return None
    with collect_warnings(), suppress(NoEstimateError):
        return naive._refit(rows)
    return None


def _by_entry(estimator: FitsDistribution, sample: Sample) -> dict[str, Sample]:
    used = sample.running & estimator._fitted_sampling().uses(sample)
    return {"running": sample.take(used), "started": sample.take(~sample.running)}


def _observed(rows: Sample, level: float, period: float | None) -> pd.Series | None:
    """The survival of one group among those that exceed `level`, from where it is 1 to its end."""
    if rows.running.any():
        rows = replace(rows, age=np.zeros(len(rows)))
    over = rows if rows.banded.any() else rows.take(rows.exceeds(level))
    if not (over.ended & over.exceeds(level)).any():
        return None
    seen = seen_survival(over, period)
    if over.banded.any():
        seen = beyond(seen, level)
    over = over if period is None else as_lifetimes(over, period)
    first, end = max(level, over.age.min()), max(over.total.max(), seen.index[-1])
    return pd.concat([pd.Series([1.0], [first]), seen, pd.Series([seen.iloc[-1]], [end])])


def _times(seen: pd.Series, level: float, end: float, period: float | None, log: bool) -> Array:
    times = np.linspace(level, end, 300)
    if log:
        times = np.append(
            level, np.geomspace(max(level, seen.index[seen.index > 0].min() / 2), end, 300)
        )
    return times if period is None else np.unique(period * np.floor(times / period + 1e-9))


def _curves(
    fitted: FitsDistribution,
    naive: FitsDistribution | None,
    sample: Sample,
    drawn: Sample | None,
    options: dict[str, Any],
) -> dict[str, dict[str, pd.Series]]:
    """For each panel in which a row ends. `drawn` holds simulated rows, if those show the fit."""
    level, period, panels = options["threshold"], fitted._traits().period, {}
    for entry, rows in _by_entry(fitted, sample).items():
        if (seen := _observed(rows, level, period)) is None:
            continue
        times = _times(seen, seen.index[0], seen.index[-1], period, options["log_time"])
        reported = drawn and _observed(_by_entry(fitted, drawn)[entry], level, period)
        if isinstance(reported, pd.Series):
            place = np.searchsorted(reported.index, times, side="right")
            curves = {"fit": reported.to_numpy()[np.maximum(place - 1, 0)]}
        else:
            curve = residual_survival if entry == "running" else survival
            curves = {"fit": mean_curve(fitted, rows, curve, times)}
        if naive is not None:
            curves["naive"] = mean_curve(naive, rows, survival, times)
        panels[entry] = {
            "data": seen.iloc[:-1] if options["bands"] else seen,
            **{k: pd.Series(values / values[0], times) for k, values in curves.items()},
        }
    return panels


def _split(fitted: Any, sample: Sample, X: Rows, y: Table | None, by: Hashable) -> dict[str, Array]:
    """A mask of the rows of each group."""
    if by is None or (by == "auto" and sample.X is None):
        return {}
    if by == "auto" and (strata := fitted._strata()):
        codes = np.asarray(sample.X)[:, -1]
        return {label: codes == code for code, label in enumerate(strata.labels)}
    covariates, table = split_arguments(X, y)
    frames = [_named_frame(each) for each in (covariates, as_frame(table)) if each is not None]
    names = list(reference_levels(fitted)) if by == "auto" else [str(by)]
    names = [name[2:-1] if name.startswith("C(") else name for name in names]
    columns = [frame[name] for name in names for frame in frames if name in frame]
    if by == "auto":
        columns = [column for column in columns if column.nunique() <= _MOST_GROUPS]
    elif not columns or columns[0].nunique() > 3 * _MOST_GROUPS:
        raise ValueError(
            f"by={by!r} does not name a column of X or of the table that has at most "
            f"{3 * _MOST_GROUPS} levels. Give one, after binning a number with pandas.qcut."
        )
    if not columns:
        return {}
    values = columns[0].astype("category").array
    codes = values.codes[sample.labels]
    labels = [*map(level_text, values.categories.tolist()), "missing"]
    return {labels[code]: codes == code for code in np.unique(codes)}


class FitDisplay(Display[dict[str, Any]]):
    """Rootzén and Zholud's pair of plots: the fit against both groups of rows.

    Left, the rows running when the window opened against the fitted residual distribution. Right,
    Kaplan-Meier for the others against the fitted distribution. The dotted line is the same family
    fitted as if every row were whole. A fit with `resolution` is drawn as frames would show it, and
    interval-censored rows are drawn as points at the edges of their bands.

    The left panel allows for the fit's `onset_trend`; under "any" it holds only the rows of known
    age. With a column `recall_sd` or truncation bounds, the fitted curves are those of the
    durations as they were reported and listed, by simulation. In a new figure, a panel in which
    hardly any row ends is hidden, and the other takes its room.

    Parameters
    ----------
    data : dict
        Under "running" and "started", the curves "data", "fit" and "naive" as Series by time.
        Under "groups", the same for each group.

    See Also
    --------
    QuantileDisplay : Shows a misfit in the tail more clearly.
    sklearn_window.inference.stationarity_test : Tests whether both panels tell one story.

    References
    ----------
    Rootzén and Zholud (2015), Tail estimation for window censored processes, Technometrics.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> display = sw.plotting.FitDisplay.from_estimator(sw.WindowWeibull().fit(y), y)
    >>> list(display.data["running"])
    ['data', 'fit', 'naive']
    """

    _panels = 2

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: Rows,
        y: Table | None = None,
        *,
        threshold: float | None = None,
        log_scale: bool = False,
        ax: Panels = None,
        sample_weight: Column | None = None,
        log_time: bool = False,
        name: str | None = None,
        time_unit: str | None = None,
        state: Hashable = None,
        by: Hashable = "auto",
    ) -> Self:
        """Compare a fitted model with a table.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        X, y, sample_weight
            The table, or covariates and the table, as for `fit`. With covariates the curves are
            averaged over the rows.
        threshold : float, optional
            Show only what exceeds this. By default a tail's own threshold, and else 0.
        log_scale, log_time : bool, default False
            Make the axis of the survival, or of time, logarithmic.
        ax : two matplotlib Axes, optional
        name : str, optional
            The group's name, when several share the axes. The dotted line is then left out.
        time_unit : str, optional
            The unit that the axes name, such as "days".
        state : label, optional
            The state to draw, if the model has several.
        by : column name, "auto" or None, default "auto"
            Draw the levels of this column of `X` or of the table apart. "auto" takes the strata,
            or else the fit's first category, unless `name` is given. None pools all rows.

        Returns
        -------
        FitDisplay
        """
        fitted, sample = read_fit(estimator, X, y, sample_weight, state)
        level = getattr(fitted, "threshold_", 0.0) if threshold is None else threshold
        level = check_number("threshold", level, closed="left")
        period, onsets = fitted._traits().period, fitted._fitted_sampling().onsets
        data: dict[str, Any] = {"threshold": level, "log_scale": log_scale, "log_time": log_time}
        data["frames"], data["bands"] = period is not None, bool(sample.banded[sample.ended].all())
        data["epochs"] = epoch_of(fitted._fitted_sampling()) is not None
        data["left_out"] = onsets.unrestricted and sample.ageless.any()
        # A survey's rows may hold the time so far, which has the distribution of the time left.
        data["survey"] = sample.start is None and bool(sample.ageless.all())
        data["endings"] = {
            entry: float(rows.frequency @ (rows.ended & rows.exceeds(level)))
            for entry, rows in _by_entry(fitted, sample).items()
        }
        drawn = simulated(fitted, sample) if is_distorted(sample) else None
        data |= _curves(fitted, _naive_fit(fitted, sample), sample, drawn, data)
        by = None if by == "auto" and name is not None else by
        if groups := _split(fitted, sample, X, y, by):
            data["groups"] = {
                label: _curves(
                    fitted, None, sample.take(own), drawn and drawn.take(own[drawn.labels]), data
                )
                for label, own in groups.items()
            }
        return cls(data).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, *axes: Axes) -> None:
        data, level = self.data, self.data["threshold"]
        panels = {
            "running": ("Running when the window opened (lc, dc)", "Time left"),
            "started": ("Started in the window (nc, rc)", "Duration"),
        }
        if data.get("survey"):
            panels["running"] = "Found running (lc, dc)", "Time so far, or time left"
        ylabel = f"Survival, given more than {level:,.4g}" if level else "Survival"
        groups = data.get("groups") or {None: data}
        colors = self._colors(axes[0], len(groups))
        for panel, (entry, (title, xlabel)) in zip(axes, panels.items(), strict=True):
            panel.set(title=title, xlabel=self._timed(xlabel), ylabel=ylabel)
            shown = [
                (k, v[entry], c)
                for (k, v), c in zip(groups.items(), colors, strict=True)
                if entry in v
            ]
            if not shown:
                unused = entry == "running" and data.get("left_out")
                note = "rows of unknown age are left out" if unused else "no such row ends"
                panel.text(0.5, 0.5, note, ha="center", transform=panel.transAxes)
                continue
            is_few = max(len(own["data"]) for _, own, _ in shown) < 60
            for group, curves, color in shown:
                self._draw_curves(panel, curves, group, color, is_few)
            if "groups" in data:
                look = "o" if panel.lines[-2].get_marker() == "o" else "-"
                panel.plot([], [], look, color=GREY, alpha=0.4, lw=3, ms=4, label="data")
            if data["log_scale"]:
                least = min(own["data"][own["data"] > 0].min() for _, own, _ in shown)
                panel.set(yscale="log", ylim=(least / 3, 1.2))
                label_ratios(panel.yaxis)
            if data.get("log_time"):
                panel.set_xscale("log")
                label_ratios(panel.xaxis)
            self._legend(panel)
        self._share_room(axes)

    def _draw_curves(
        self, panel: Axes, curves: dict[str, pd.Series], group: str | None, color: str, is_few: bool
    ) -> None:
        data = self.data
        curves = {k: v[v.index > 0] if data.get("log_time") else v for k, v in curves.items()}
        seen = curves["data"]
        look: dict[str, Any] = {"color": self._data_color, "lw": 1, "label": self._label("data")}
        if group is not None:
            look = {"color": color, "lw": 3, "alpha": 0.4}
        # Frames are seen at their own times only, so they and bands are points on the fit's line.
        if is_few and (data.get("bands") or data.get("frames")):
            panel.plot(seen, "o", ms=4, zorder=3, **look)
        else:
            panel.plot(seen, drawstyle="steps-post", **look)
        style = (
            "steps-post" if data.get("epochs") or (data.get("frames") and not is_few) else "default"
        )
        label = self._label("fit" if group is None else group)
        panel.plot(curves["fit"], color=color, drawstyle=style, label=label)
        if "naive" in curves and self._data_color == GREY:
            panel.plot(
                curves["naive"], ":", color=RED, drawstyle=style, label="ignoring the window"
            )

    def _share_room(self, axes: tuple[Axes, ...]) -> None:
        """In our own figure. A later display on the same axes may bring the panel back."""
        memory = vars(axes[0])
        if "endings" not in self.data or not memory.get("_window_own_figure"):
            return
        endings = np.array([self.data["endings"][entry] for entry in ("running", "started")])
        endings = memory["_window_endings"] = endings + memory.get("_window_endings", 0)
        hidden = (endings < _FEW_ENDINGS) & (10 * endings < endings[::-1])
        grid = axes[0].get_gridspec()
        assert grid is not None
        for place, panel in enumerate(axes):
            panel.set_visible(not hidden[place])
            panel.set_subplotspec(grid[:] if hidden.any() else grid[place])
        self.figure_.set_figwidth(6.4 if hidden.any() else 9.6)


class QuantileDisplay(Display[pd.DataFrame]):
    """Observed durations against the fitted quantiles at their Kaplan-Meier positions.

    Censored rows move the positions and draw no point, and bands draw one at each edge. With
    covariates both axes are cumulative hazards (Cox-Snell residuals). With a column `recall_sd` or
    truncation bounds, the fitted quantiles are those of the durations as they were reported and
    listed. Rows of unknown age are for `FitDisplay`.

    Parameters
    ----------
    data : DataFrame
        The points, as `fitted` and `observed`.

    See Also
    --------
    FitDisplay : Includes the running rows.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> display = sw.plotting.QuantileDisplay.from_estimator(sw.WindowWeibull().fit(y), y)
    >>> display.data.columns.tolist()
    ['fitted', 'observed']
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: Rows,
        y: Table | None = None,
        *,
        ax: Panels = None,
        sample_weight: Column | None = None,
        log_time: bool = False,
        name: str | None = None,
        time_unit: str | None = None,
        state: Hashable = None,
    ) -> Self:
        """Compare a fitted model with a table.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        X, y, sample_weight
            The table, or covariates and the table, as for `fit`.
        ax : matplotlib Axes, optional
        log_time : bool, default False
            Make both axes logarithmic.
        name : str, optional
            The group's name, when several share the axes.
        time_unit : str, optional
            The unit that the axes name, such as "days".
        state : label, optional
            The state to draw, if the model has several.

        Returns
        -------
        QuantileDisplay
        """
        fitted, sample = read_fit(estimator, X, y, sample_weight, state)
        if not np.any(sample.ended & ~sample.ageless):
            raise ValueError("No row of known age ends, so there are no quantiles. Use FitDisplay.")
        seen, first = _positions(fitted, sample)
        levels = seen.to_numpy()
        if is_distorted(sample):
            drawn = _positions(fitted, simulated(fitted, sample))[0]
            expected = np.interp(-levels, -drawn.to_numpy(), drawn.index, right=np.nan)
        elif sample.X is None:
            dist = distribution_as_seen(fitted, None)
            expected = dist.isf(levels := levels * dist.sf(first))
            if (period := fitted._traits().period) and sample.banded.any():
                # The level at a band's edge is that of a step, so the steps are joined.
                before, after = dist.sf([expected - period, expected])
                expected = expected - period * (levels - after) / (before - after)
        else:
            expected = first - np.log(levels)
        points = pd.DataFrame({"fitted": expected, "observed": seen.index})
        points = points.rename_axis(columns="quantile" if sample.X is None else "cumulative hazard")
        points.attrs["log_time"] = log_time
        return cls(points).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, ax: Axes) -> None:
        data = self.data
        ax.plot(data["fitted"], data["observed"], ".", color=self._color, label=self._label())
        if data.attrs.get("log_time"):
            ax.set(xscale="log", yscale="log")
        middle = float(data["observed"].median())
        ax.axline((middle / 2, middle / 2), (middle, middle), color=GREY, lw=1)
        labels = [f"{side} {data.columns.name}" for side in ("Fitted", "Observed")]
        if data.columns.name == "quantile":
            labels = [self._timed(label) for label in labels]
        ax.set(xlabel=labels[0], ylabel=labels[1])
        if self.name is not None:
            ax.legend(frameon=False)


def _positions(estimator: FitsDistribution, sample: Sample) -> tuple[pd.Series, float]:
    """The plotting positions of the rows of known age, and the earliest age of entry."""
    rows, period = sample.take(~sample.ageless), estimator._traits().period
    lifetimes = rows
    if period:
        rows = rows.take((rows.total > 0) | rows.banded)
        lifetimes = as_lifetimes(rows, period)
    if rows.X is not None:
        dist = distribution_as_seen(estimator, rows.X)
        rows = lifetimes = _as_hazards(lifetimes, dist if period else dist.smoothed(), period)
        period = None
    seen, first = seen_survival(rows, period), max(float(lifetimes.age.min()), 0.0)
    if rows.banded.any():
        return seen[(seen > 0) & (seen < 1)], first
    return ((seen + seen.shift(fill_value=1.0)) / 2).clip(lower=np.finfo(float).tiny), first


def _as_hazards(rows: Sample, dist: Distribution, period: float | None) -> Sample:
    """The rows with their own cumulative hazard as the time axis: Cox-Snell residuals.

    A frame or a band covers a range of that axis. Rows are spread over theirs as the fit
    expects, like Dunn and Smyth's residuals but with no randomness.
    """
    low = high = rows.total
    if rows.upper is not None:
        high = np.fmax(low, np.maximum(rows.age, 0) + rows.upper)
    if period:
        low = low - period * (rows.ended & ~rows.banded)
    entry, first, last = (0.0 - dist.logsf(t) for t in (rows.age, low, high))
    place = evenly_spread(len(rows))
    with np.errstate(invalid="ignore"):
        hazard = np.where(last > first, first - np.log1p(place * np.expm1(first - last)), first)
    return replace(rows, duration=hazard - entry, age=entry, upper=None, start=None, stop=None)
