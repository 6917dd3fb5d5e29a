"""Plots that hold a fitted law against the rows."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_rows
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import FitsLaw, fits_family, fits_law
from sklearn_window._helpers.doubts import collect_doubts
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array, Model, Rows, Table
from sklearn_window._tools.models import Data
from sklearn_window.distributions import Distribution
from sklearn_window.intervals._refusals import refuse_bands
from sklearn_window.plotting._base import BLUE, GREY, RED, Display
from sklearn_window.tail import WindowGPDTail


def read_fit(model: Model, X: Rows, y: Table) -> tuple[FitsLaw, Sample]:
    estimator, _, sample = Data.read(X, y).reaching(model)
    if not fits_law(estimator):
        raise ValueError(
            f"{type(estimator).__name__} fits no law of durations. Use GapEffectDisplay."
        )
    refuse_bands(sample, "This plot needs exact times.")
    if sample.state is not None and sample.state.any():
        raise ValueError(
            "The table mixes states. Select the rows of the state that the model describes."
        )
    return estimator, sample


def mean_curve(
    estimator: FitsLaw, rows: Sample, curve: Callable[..., Array], times: Array
) -> Array:
    """A curve averaged over the covariates of up to 500 rows."""
    law = estimator._law_fit().law(None if rows.X is None else rows.X[:: 1 + len(rows) // 500])
    return curve(law, times[:, None]).mean(axis=1)


def _naive_fit(estimator: FitsLaw, sample: Sample) -> FitsLaw | None:
    """The same family, fitted as if every row were whole."""
    if not fits_family(estimator):
        return None
    rows = sample.take(sample.duration > 0)
    whole = np.ones(len(rows), bool)
    rows = replace(rows, ended=whole, running=~whole, age=np.zeros(len(rows)))
    if isinstance(estimator, WindowGPDTail):
        estimator = copy.copy(estimator).set_params(threshold=estimator.threshold_)
    with collect_doubts():
        return estimator._refit(rows)


class FitDisplay(Display):
    """Rootzén and Zholud's pair of plots.

    Left, the rows running when the window opened against the fitted residual law. Right,
    Kaplan-Meier for the others against the fitted law. The dotted line is the same family fitted
    as if every row were whole.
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
        ax: Any = None,
    ) -> Self:
        """Compare a fitted model with a table.

        Only what exceeds `threshold` is shown. It defaults to the tail's own threshold, and to 0
        for other estimators. With covariates the curves are averaged over the rows.
        """
        fitted, sample = read_fit(estimator, X, y)
        level = getattr(fitted, "threshold_", 0.0) if threshold is None else threshold
        level = check_number("threshold", level, closed="left")
        naive = _naive_fit(fitted, sample)
        data: dict[str, Any] = {"threshold": level, "log_scale": log_scale}
        left = replace(sample, age=np.zeros(len(sample))).take(sample.running)
        for name, rows in ("running", left), ("started", sample.take(~sample.running)):
            over = rows.take(rows.exceeds(level))
            if not over.ended.any():
                continue
            seen = ProductLimit(
                rank_rows(over.age, over.total, over.ended, over.slack), over.weight
            )
            times = np.linspace(level, over.total.max(), 300)
            curve = Distribution.residual_sf if name == "running" else Distribution.sf
            curves = {"fit": mean_curve(fitted, rows, curve, times)}
            if naive is not None:
                curves["naive"] = mean_curve(naive, rows, Distribution.sf, times)
            steps = np.exp(np.concatenate([[0.0], seen.log_survival, seen.log_survival[-1:]]))
            data[name] = {
                "data": pd.Series(steps, np.concatenate([[level], seen.times, times[-1:]])),
                **{k: pd.Series(values / values[0], times) for k, values in curves.items()},
            }
        return cls(data).plot(ax)

    def _draw(self, ax: Any) -> None:
        level = self.data["threshold"]
        panels = {
            "running": ("Running when the window opened (lc, dc)", "Time left"),
            "started": ("Started in the window (nc, rc)", "Duration"),
        }
        for panel, (name, (title, xlabel)) in zip(ax, panels.items(), strict=True):
            ylabel = (
                f"Share still going, of those over {level:.4g}" if level else "Share still going"
            )
            panel.set(title=title, xlabel=xlabel, ylabel=ylabel)
            curves = self.data.get(name)
            if curves is None:
                panel.text(0.5, 0.5, "no such row ends", ha="center", transform=panel.transAxes)
                continue
            panel.plot(curves["data"], drawstyle="steps-post", color=GREY, lw=1, label="data")
            panel.plot(curves["fit"], color=BLUE, label="fit")
            if "naive" in curves:
                panel.plot(curves["naive"], ":", color=RED, label="ignoring the window")
            if self.data["log_scale"]:
                panel.set(yscale="log", ylim=(curves["data"][curves["data"] > 0].min() / 3, 1.2))
            panel.legend(frameon=False)


class QuantileDisplay(Display):
    """Observed durations against the fitted quantiles at their Kaplan-Meier positions.

    Censored rows move the positions and draw no point. With covariates both axes are cumulative
    hazards (Cox-Snell residuals). Rows of unknown age are for `FitDisplay`.
    """

    @classmethod
    def from_estimator(
        cls, estimator: Model, X: Rows, y: Table | None = None, *, ax: Any = None
    ) -> Self:
        """Compare a fitted model with a table."""
        fitted, sample = read_fit(estimator, X, y)
        rows = sample.take(~sample.ageless)
        if not rows.ended.any():
            raise ValueError("No row of known age ends, so there are no quantiles. Use FitDisplay.")
        law, entry, length, slack = fitted._law_fit().law(rows.X), rows.age, rows.total, rows.slack
        if rows.X is not None:
            smooth = law.smoothed()
            entry, length = -smooth.logsf(entry), -smooth.logsf(length)
            slack = 0 * slack
        curve = ProductLimit(rank_rows(entry, length, rows.ended, slack), rows.weight)
        survival = np.exp(np.append(0.0, curve.log_survival))
        middle = np.maximum((survival[1:] + survival[:-1]) / 2, np.finfo(float).tiny)
        expected = law.isf(middle) if rows.X is None else -np.log(middle)
        points = pd.DataFrame({"fitted": expected, "observed": curve.times})
        return cls(
            points.rename_axis(columns="quantile" if rows.X is None else "cumulative hazard")
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.plot(self.data["fitted"], self.data["observed"], ".", color=BLUE)
        ax.axline((0, 0), slope=1, color=GREY, lw=1)
        ax.set(
            xlabel=f"Fitted {self.data.columns.name}", ylabel=f"Observed {self.data.columns.name}"
        )
