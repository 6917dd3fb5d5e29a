"""Pictures of the table itself."""

from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_window._engine.sample import KINDS
from sklearn_window._helpers.options import check_count
from sklearn_window._helpers.typing import Table
from sklearn_window.intervals._clock import Clock
from sklearn_window.intervals._reshape import read_placed
from sklearn_window.intervals._types import Unit
from sklearn_window.plotting._base import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Axes,
    Display,
    Panels,
    label_dates,
    label_ratios,
)

_KIND_STYLES = {
    "nc": (BLUE, "whole"),
    "rc": (ORANGE, "cut by the end"),
    "lc": (GREEN, "already running"),
    "dc": (RED, "both"),
}


class WindowsDisplay(Display[pd.DataFrame]):
    """Windows as lines, with their intervals coloured by censoring.

    Parameters
    ----------
    data : DataFrame
        The rows drawn, with times counted from each window's opening.

    See Also
    --------
    LifetimesDisplay : For long logs of repeated events.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> sw.plotting.WindowsDisplay.from_intervals(y, max_windows=5).data["line"].nunique()
    5
    """

    @classmethod
    def from_intervals(
        cls, y: Table, *, max_windows: int = 20, ax: Panels = None, time_unit: str | None = None
    ) -> Self:
        """Draw the first windows of a table.

        Parameters
        ----------
        y : table
            With `start` and `stop`.
        max_windows : int, default 20
        ax : matplotlib Axes, optional
        time_unit : str, optional
            The unit that the axes name, such as "days".

        Returns
        -------
        WindowsDisplay
        """
        _, sample, start, stop, opens, closes = read_placed(y, "WindowsDisplay")
        zero = pd.Series(opens).groupby(sample.clusters).transform("min").to_numpy()
        times = {"start": start, "stop": stop, "window_start": opens, "window_stop": closes}
        data = pd.DataFrame({name: values - zero for name, values in times.items()})
        data = data.assign(line=sample.clusters, censoring=np.array(KINDS)[sample.kind])
        return cls(data[data["line"] < check_count("max_windows", max_windows)]).plot(
            ax, time_unit=time_unit
        )

    def _draw(self, ax: Axes) -> None:
        data = self.data
        ax.hlines(data["line"], data["window_start"], data["window_stop"], color="0.85", lw=1)
        for kind, (color, words) in _KIND_STYLES.items():
            rows = data[data["censoring"] == kind]
            if len(rows):
                width, label = rows["stop"] - rows["start"], f"{kind}: {words}"
                ax.barh(
                    rows["line"],
                    width,
                    0.6,
                    rows["start"],
                    color=color,
                    ec="white",
                    lw=0.5 * (width > data["window_stop"].max() / 200),  # Or it hides the bar.
                    label=label,
                    zorder=2,
                )
        ax.set(xlabel=self._timed("Time since the window opened"), ylabel="Window", yticks=[])
        ax.set_ylim(data["line"].max() + 0.8, -0.8)
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small"
        )


class LifetimesDisplay(Display[dict[str, Any]]):
    """Each gap as a line that climbs in gap time as the calendar runs, with a dot at its event.

    Dots in a column are a bad season; dots along the bottom are events that follow events.

    Parameters
    ----------
    data : dict
        The `rows` of known age, and the options of the drawing.

    See Also
    --------
    GapEffectDisplay, BaselineDisplay : The two effects, told apart by a fit.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_fleet(50, random_state=0)
    >>> display = sw.plotting.LifetimesDisplay.from_intervals(y, log_gap=True)
    >>> display.ax_.get_yscale()
    'log'
    """

    @classmethod
    def from_intervals(
        cls,
        y: Table,
        *,
        log_gap: bool = False,
        ax: Panels = None,
        max_lines: int = 80,
        name: str | None = None,
        unit: Unit = None,
        time_unit: Unit = None,
    ) -> Self:
        """Draw the rows of known age.

        Parameters
        ----------
        y : table
            With `start` and `stop`.
        log_gap : bool, default False
            Make the axis of gaps logarithmic.
        ax : matplotlib Axes, optional
        max_lines : int, default 80
            Every event gets its dot, but only about this many gaps, evenly spread over the
            table, get their line.
        name : str, optional
            The group's name, when several share the axes.
        unit : str or timedelta, optional
            Another name for `time_unit`.
        time_unit : str or timedelta, optional
            The unit in which the builder counted dates, such as "D". The axis then shows dates.

        Returns
        -------
        LifetimesDisplay
        """
        _, sample, start, stop, _, _ = read_placed(y, "LifetimesDisplay")
        time_unit = unit if time_unit is None else time_unit
        days = Clock(time_unit).days(1e9) / 1e9
        rows = {
            "start": start,
            "stop": stop,
            "age": sample.age,
            "gap": sample.total,
            "ended": sample.ended,
        }
        max_lines = check_count("max_lines", max_lines, 0)
        options = {"log_gap": log_gap, "max_lines": max_lines, "days": days}
        data = {"rows": pd.DataFrame(rows)[~sample.ageless], **options}
        return cls(data).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, ax: Axes) -> None:
        from matplotlib.collections import LineCollection

        rows, log_gap = self.data["rows"], self.data["log_gap"]
        count = min(self.data.get("max_lines", len(rows)), len(rows))
        some = np.linspace(0, len(rows) - 1, count).astype(int)
        start, age, gap = rows[["start", "age", "gap"]].to_numpy()[some].T
        way = np.append(0.0, np.geomspace(1e-4, 1, 40)) if log_gap else np.array([0.0, 1.0])
        elapsed = (gap - age)[:, None] * way
        days = self.data.get("days") or 1.0  # matplotlib counts dates in days since 1970.
        lines = np.stack([days * (start[:, None] + elapsed), age[:, None] + elapsed], axis=-1)
        ax.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.4, alpha=0.4))
        ended, color = rows[rows["ended"]], RED if self._data_color == GREY else self._color
        alpha = float(np.clip(25 / np.sqrt(len(ended) + 1), 0.05, 1.0))
        label = self._label("event")
        ax.plot(
            days * ended["stop"],
            ended["gap"],
            ".",
            color=color,
            ms=4,
            mew=0,
            alpha=alpha,
            label=label,
        )
        ax.set(xlabel="Calendar time", ylabel=self._timed("Time since the last event"))
        if self.data.get("days"):
            ax.xaxis_date()
            label_dates(ax)
        if log_gap and len(ended):
            ax.set(yscale="log", ylim=(ended["gap"].quantile(0.002) / 2, rows["gap"].max() * 2))
            label_ratios(ax.yaxis)
        else:
            ax.autoscale_view()
        if self.name is not None:
            ax.legend(frameon=False)
