"""Plots of a gap-time model."""

from typing import Self

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Model
from sklearn_window.gaptime._protocol import unwrap_gap_effect
from sklearn_window.intervals._types import Unit
from sklearn_window.plotting._base import (
    GREY,
    RED,
    Axes,
    Display,
    Panels,
    label_dates,
    label_ratios,
)


class GapEffectDisplay(Display[pd.DataFrame]):
    """The gap effect, a hazard ratio, with its 95% confidence band, on logarithmic axes.

    Parameters
    ----------
    data : DataFrame
        `gap_effect_` with each bin's `center`; for a smooth curve, `risk_ratio` by gap.

    See Also
    --------
    BaselineDisplay : The calendar's part of the hazard.
    sklearn_window.GapTimeCox : The model.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> fit = sw.GapTimeCox(n_bins=8).fit(sw.datasets.make_fleet(100, random_state=0))
    >>> len(sw.plotting.GapEffectDisplay.from_estimator(fit).data)
    8
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        *,
        ax: Panels = None,
        smooth: bool = False,
        name: str | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """Draw a fit's gap effect.

        Parameters
        ----------
        estimator : fitted `GapTimeCox`, alone or in a pipeline or search
        ax : matplotlib Axes, optional
        smooth : bool, default False
            A curve through the bins' centres instead of steps.
        name : str, optional
            The fit's name, when several share the axes.
        time_unit : str, optional
            The unit that the axes name, such as "days".

        Returns
        -------
        GapEffectDisplay
        """
        fitted = unwrap_gap_effect(estimator, cls.__name__)
        centers = fitted.bin_centers_
        if smooth:
            data = fitted.risk_ratio(np.geomspace(centers[0], centers[-1], 200), smooth=True)
        else:
            data = fitted.gap_effect_.assign(center=centers)
        return cls(data).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, ax: Axes) -> None:
        data, color, label = self.data, self._color, self._label() or "estimate"
        estimate, lower, upper = data[["estimate", "lower", "upper"]].clip(1e-3, 1e3).to_numpy().T
        band = "95% band" if self.name is None else None
        if "center" in data:
            ends = data["center"].iloc[[0, -1]].to_numpy() * [0.5, 1.5]
            edges = np.concatenate([ends[:1], data["right"].iloc[:-1], ends[1:]])
            ax.stairs(upper, edges, baseline=lower, fill=True, color=color, alpha=0.2, label=band)
            ax.stairs(estimate, edges, baseline=None, color=color, lw=1.5, label=label)
        else:
            ax.fill_between(data.index, lower, upper, color=color, alpha=0.2, lw=0, label=band)
            ax.plot(data.index, estimate, color=color, lw=1.5, label=label)
        ax.axhline(1, color=GREY, lw=0.5)
        ax.set(
            xscale="log",
            yscale="log",
            xlabel=self._timed("Time since the last event"),
            ylabel="Hazard ratio",
        )
        ax.use_sticky_edges = False
        ax.autoscale_view()
        label_ratios(ax.xaxis)
        label_ratios(ax.yaxis)
        ax.legend(frameon=False)


class BaselineDisplay(Display[pd.Series]):
    """The baseline hazard over the calendar, with the gap effect and the covariates taken out.

    Parameters
    ----------
    data : Series
        The curve by time. Its `attrs["limits"]` hold the band, if there is one.

    See Also
    --------
    GapEffectDisplay : The gap's part of the hazard.
    LifetimesDisplay : The events themselves.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> fit = sw.GapTimeCox(n_bins=8).fit(sw.datasets.make_fleet(100, random_state=0))
    >>> sw.plotting.BaselineDisplay.from_estimator(fit, time_unit="D").data.index[-1].year
    1972
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        *,
        cumulative: bool = False,
        bandwidth: float | None = None,
        method: str = "breslow",
        ax: Panels = None,
        stratum: object = None,
        confidence: float | None = 0.95,
        unit: Unit = None,
        name: str | None = None,
        time_unit: Unit = None,
    ) -> Self:
        """Draw a fit's baseline.

        Parameters
        ----------
        estimator : fitted `GapTimeCox`, alone or in a pipeline or search
        cumulative : bool, default False
            Draw the hazard summed up, which needs no smoothing.
        bandwidth : float, optional
            The half width of the kernel; by default chosen by cross-validation.
        method : {"breslow", "inverse_risk"}, default "breslow"
            See `GapTimeCox.predict_cumulative_baseline`.
        ax : matplotlib Axes, optional
        stratum : label, optional
            The one to draw, if the fit has strata.
        confidence : float or None, default 0.95
            Of the pointwise confidence band, which only Breslow's estimate has.
        unit : str or timedelta, optional
            Another name for `time_unit`.
        name : str, optional
            The curve's name, when several share the axes; by default the stratum's.
        time_unit : str or timedelta, optional
            The unit in which the builder counted dates, such as "D". The axis then shows dates.

        Returns
        -------
        BaselineDisplay
        """
        fitted = unwrap_gap_effect(estimator, cls.__name__)
        time_unit = unit if time_unit is None else time_unit
        table = fitted._baseline_curve(
            cumulative, bandwidth, method, stratum, confidence, time_unit
        )
        title = "Cumulative baseline hazard" if cumulative else "Baseline hazard"
        data = table["estimate"].rename(title).rename_axis(None)
        if "lower" in table:
            data.attrs["limits"] = table[["lower", "upper"]].to_numpy().T.tolist()
        if name is None and stratum is not None:
            name = str(stratum)
        return cls(data).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, ax: Axes) -> None:
        data = self.data
        ax.plot(data.index, data.to_numpy(), color=self._color, label=self._label() or "estimate")
        if "limits" in data.attrs:
            ax.fill_between(data.index, *data.attrs["limits"], color=self._color, alpha=0.2, lw=0)
        unit = self._per_unit() if data.name == "Baseline hazard" else ""
        ax.set(xlabel="Calendar time", ylabel=self._text(f"{data.name}{unit}"))
        highest = max(np.nanmax(line.get_ydata()) for line in ax.lines)
        ax.set_ylim(0, 1.4 * highest)
        if isinstance(data.index, pd.DatetimeIndex):
            label_dates(ax)
        if self.name is not None:
            ax.legend(frameon=False)


class MarginalLikelihoodDisplay(Display[pd.DataFrame]):
    """How well each pair of a prior's hyperparameters explains the data.

    A sharp peak says that the data choose the smoothing, and a plateau that they do not. The
    likelihood is taken as quadratic around the fit, so values far below the top are rough.

    Parameters
    ----------
    data : DataFrame
        The log marginal likelihood less its largest value, with one hyperparameter along the
        index and the other along the columns. `attrs["chosen"]` holds the fit's own pair.

    See Also
    --------
    sklearn_window.gaptime.RBFPrior : The default prior.

    References
    ----------
    Teräväinen, T. (2014). Semiparametric estimation of a gaptime-associated hazard function.
    PhD thesis, Columbia University. Figures 9.1 and 10.1.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> fit = sw.GapTimeCox(n_bins=8).fit(sw.datasets.make_fleet(100, random_state=0))
    >>> surface = sw.plotting.MarginalLikelihoodDisplay.from_estimator(fit).data
    >>> surface.index.name, surface.columns.name
    ('amplitude', 'length_scale')
    """

    @classmethod
    def from_estimator(
        cls, estimator: Model, *, parameters: tuple[str, str] | None = None, ax: Panels = None
    ) -> Self:
        """Draw the surface around a fit.

        Parameters
        ----------
        estimator : fitted `GapTimeCox` with a smoothing prior, alone or in a pipeline or search
        parameters : pair of str, optional
            The hyperparameters to vary; by default the prior's last two. Any other stays as chosen.
        ax : matplotlib Axes, optional

        Returns
        -------
        MarginalLikelihoodDisplay
        """
        fitted = unwrap_gap_effect(estimator, cls.__name__)
        return cls(fitted._marginal_surface(parameters)).plot(ax)

    def _draw(self, ax: Axes) -> None:
        data, levels = self.data, [-32, -16, -8, -4, -2, -1, 0]
        colors = ["#f1f6fb", "#d3e3f3", "#a8cce4", "#6baed6", "#3b8bc2", "#0b559f"]
        filled = ax.contourf(data.columns, data.index, data.to_numpy(), levels, colors=colors)
        ax.figure.colorbar(filled, ax=ax, label="Log marginal likelihood, less the best")
        if "chosen" in data.attrs:
            ax.plot(*data.attrs["chosen"][::-1], "o", color=RED, label="chosen", clip_on=False)
            ax.legend(loc="lower left")
        x, y = ("log" if axis.min() > 0 else "linear" for axis in (data.columns, data.index))
        ax.set(xscale=x, yscale=y, xlabel=data.columns.name, ylabel=data.index.name)
        for axis in ax.xaxis, ax.yaxis:
            if axis.get_scale() == "log":
                label_ratios(axis)
