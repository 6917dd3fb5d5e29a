"""Pictures of the table itself."""

from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_window._engine.sample import KINDS
from sklearn_window._helpers.options import check_count
from sklearn_window._helpers.typing import Table
from sklearn_window.intervals._reshape import read_placed
from sklearn_window.plotting._base import BLUE, GREEN, GREY, ORANGE, RED, Display

_KIND_STYLES = {
    "nc": (BLUE, "whole"),
    "rc": (ORANGE, "cut by the end"),
    "lc": (GREEN, "already running"),
    "dc": (RED, "both"),
}


class WindowsDisplay(Display):
    """Windows as lines, with their intervals coloured by censoring."""

    @classmethod
    def from_intervals(cls, y: Table, *, max_windows: int = 20, ax: Any = None) -> Self:
        """Draw the first `max_windows` windows of a table with `start` and `stop`."""
        _, sample, start, stop, opens, closes = read_placed(y, "WindowsDisplay")
        zero = pd.Series(opens).groupby(sample.blocks).transform("min").to_numpy()
        times = {"start": start, "stop": stop, "window_start": opens, "window_stop": closes}
        data = pd.DataFrame({name: values - zero for name, values in times.items()})
        data = data.assign(line=sample.blocks, censoring=np.array(KINDS)[sample.kind])
        return cls(data[data["line"] < check_count("max_windows", max_windows)]).plot(ax)

    def _draw(self, ax: Any) -> None:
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
                    lw=0.5,
                    label=label,
                    zorder=2,
                )
        ax.set(xlabel="Time since the window opened", ylabel="Window", yticks=[])
        ax.set_ylim(data["line"].max() + 0.8, -0.8)
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small"
        )


class LifetimesDisplay(Display):
    """Each gap as a line that climbs in gap time as the calendar runs, with a dot at its event.

    Dots in a column are a bad season; dots along the bottom are events that follow events.
    """

    @classmethod
    def from_intervals(cls, y: Table, *, log_gap: bool = False, ax: Any = None) -> Self:
        """Draw the rows of known age; with `log_gap`, on a logarithmic gap axis."""
        _, sample, start, stop, _, _ = read_placed(y, "LifetimesDisplay")
        rows = {
            "start": start,
            "stop": stop,
            "age": sample.age,
            "gap": sample.total,
            "ended": sample.ended,
        }
        return cls({"rows": pd.DataFrame(rows)[~sample.ageless], "log_gap": log_gap}).plot(ax)

    def _draw(self, ax: Any) -> None:
        from matplotlib.collections import LineCollection

        rows, log_gap = self.data["rows"], self.data["log_gap"]
        start, age, gap = rows[["start", "age", "gap"]].to_numpy().T
        way = np.append(0.0, np.geomspace(1e-4, 1, 40)) if log_gap else np.array([0.0, 1.0])
        elapsed = (gap - age)[:, None] * way
        lines = np.stack([start[:, None] + elapsed, age[:, None] + elapsed], axis=-1)
        alpha = float(np.clip(8 / np.sqrt(len(rows) + 1), 0.03, 0.6))
        ax.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.4, alpha=alpha))
        ended = rows[rows["ended"]]
        ax.plot(ended["stop"], ended["gap"], ".", color=RED, ms=2.5, label="event")
        ax.set(xlabel="Calendar time", ylabel="Time since the last event")
        if log_gap and len(ended):
            ax.set(yscale="log", ylim=(ended["gap"].min() / 2, gap.max() * 2))
        else:
            ax.autoscale_view()
