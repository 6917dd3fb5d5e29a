"""Plots of a gap-time model."""

from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Model
from sklearn_window._tools.models import unwrap
from sklearn_window.gaptime import GapTimeCox
from sklearn_window.plotting._base import BLUE, GREY, Display


def _gap_model(model: Model) -> GapTimeCox:
    estimator = unwrap(model)[0]
    if not isinstance(estimator, GapTimeCox):
        raise ValueError(f"This display needs a GapTimeCox, not {type(estimator).__name__}.")
    return estimator


class GapEffectDisplay(Display):
    """psi against the time since the last event, with its 95% band, on logarithmic axes."""

    @classmethod
    def from_estimator(cls, estimator: Model, *, ax: Any = None) -> Self:
        """Draw a fitted `GapTimeCox`, alone or in a pipeline or search."""
        fitted = _gap_model(estimator)
        return cls(fitted.gap_effect_.assign(center=fitted.bin_centers_)).plot(ax)

    def _draw(self, ax: Any) -> None:
        data, centers = self.data, self.data["center"].to_numpy()
        edges = np.concatenate([[centers[0] / 2], data["right"].iloc[:-1], [centers[-1] * 1.5]])
        lower, upper = (data[name].clip(1e-3, 1e3) for name in ("lower", "upper"))
        ax.stairs(
            upper, edges, baseline=lower, fill=True, color=BLUE, alpha=0.2, lw=0, label="95% band"
        )
        ax.stairs(
            data["estimate"].clip(1e-3, 1e3),
            edges,
            baseline=None,
            color=BLUE,
            lw=1.5,
            label="estimate",
        )
        ax.axhline(1, color=GREY, lw=0.5)
        ax.set(xscale="log", yscale="log", xlabel="Time since the last event", ylabel="Risk ratio")
        ax.use_sticky_edges = False
        ax.autoscale_view()
        ax.legend(frameon=False)


class BaselineDisplay(Display):
    """The baseline hazard over the calendar, with the gap effect and the covariates taken out."""

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        *,
        cumulative: bool = False,
        bandwidth: float | None = None,
        method: str = "breslow",
        ax: Any = None,
    ) -> Self:
        """Draw a fitted `GapTimeCox`; the options are those of its `predict_baseline`."""
        fitted = _gap_model(estimator)
        first, last = fitted._result.baseline.span
        times = np.linspace(first, last, 500)
        if cumulative:
            values = fitted.predict_cumulative_baseline(times, method=method)
        else:
            values = fitted.predict_baseline(times, bandwidth=bandwidth, method=method)
        name = "Cumulative baseline hazard" if cumulative else "Baseline hazard"
        return cls(pd.Series(values, times, name=name)).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.plot(self.data, color=BLUE, label="estimate")
        ax.set(xlabel="Calendar time", ylabel=self.data.name)
        ax.set_ylim(0, 1.1 * self.data.max())
