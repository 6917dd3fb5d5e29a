"""A forest plot of the covariates' effects."""

from typing import Self, cast

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._helpers.typing import Model
from sklearn_window._tools.effects import effect_table, parameter_table
from sklearn_window._tools.models import unwrap
from sklearn_window.intervals._types import Unit
from sklearn_window.plotting._base import GREY, Axes, Display, Panels, label_ratios, name_ticks

# Ratios beyond this factor from 1 would squeeze the others together, so their lines leave the axes.
_FARTHEST = 1e4


class EffectsDisplay(Display[pd.DataFrame]):
    """A forest plot: each covariate's time ratio or hazard ratio, with its confidence interval.

    The coefficients of splines and polynomials are not drawn, since they mean little one at a time.
    Fits that are drawn on the same axes share the rows that have the same name.

    Parameters
    ----------
    data : DataFrame
        `ratio`, `lower` and `upper` by parameter, such as some rows of `report(model).effects`.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure

    See Also
    --------
    sklearn_window.report : The same ratios as a table, with p-values.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> fit = sw.WindowWeibull().fit(y[["window"]] % 2, y)
    >>> print(sw.plotting.EffectsDisplay.from_estimator(fit).ax_.get_xlabel())
    Time ratio, with 95% confidence interval
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        *,
        confidence: float = 0.95,
        ax: Panels = None,
        name: str | None = None,
    ) -> Self:
        """Draw the effects of a fit.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        confidence : float, default 0.95
        ax : Axes, optional
        name : str, optional
            The fit's name in the legend.

        Returns
        -------
        EffectsDisplay
        """
        fitted = cast(WindowEstimator, unwrap(estimator)[0])
        check_is_fitted(fitted)
        effects = effect_table(fitted, parameter_table(fitted, confidence), confidence)
        return cls(effects).plot(ax, name=name)

    def plot(self, ax: Panels = None, *, name: str | None = None, time_unit: Unit = None) -> Self:
        """Draw the ratios. A new figure is as high as its rows need.

        Parameters
        ----------
        ax : Axes, optional
        name : str, optional
            The fit's name in the legend.
        time_unit : str, optional
            Not used, since ratios have no unit.

        Returns
        -------
        The display, with `ax_` and `figure_`.
        """
        count = len(self._drawn())
        if not count:
            raise ValueError(
                "There is no ratio to draw: the fit has no coefficients of covariates, or only "
                "those of splines. Draw inference.average_prediction(..., at=...) instead."
            )
        super().plot(ax, name=name)
        if ax is None:
            self.figure_.set_figheight(min(1.2 + 0.3 * count, 40))
        return self

    def _drawn(self) -> pd.DataFrame:
        return self.data.drop(self.data.attrs.get("basis", []), errors="ignore")

    def _draw(self, ax: Axes) -> None:
        from matplotlib.ticker import MaxNLocator

        data, attrs = self._drawn(), self.data.attrs
        kinds = [attrs.get("kinds", {}).get(name, "ratio") for name in data.index]
        # The axes remember their rows and kinds, so that several fits line up.
        rows, earlier = vars(ax).get("_window_effects", ([], [])) if ax.has_data() else ([], [])
        labels = [
            str(name) if kind == kinds[0] else f"{name} ({kind})"
            for name, kind in zip(data.index, kinds, strict=True)
        ]
        rows, earlier = list(dict.fromkeys([*rows, *labels])), [*earlier, kinds[0]]
        vars(ax)["_window_effects"] = rows, earlier
        shift = 0.18 * (len(earlier) // 2) * (-1) ** len(earlier)
        height = np.array([rows.index(label) for label in labels]) + shift
        lower, upper = (data[side].clip(1 / _FARTHEST, _FARTHEST) for side in ("lower", "upper"))
        ax.hlines(height, lower, upper, color=self._color)
        ax.plot(data["ratio"], height, "o", color=self._color, label=self._label())
        for side, limit, marker in ("lower", lower, "<"), ("upper", upper, ">"):
            cut = (limit != data[side]) & limit.notna()
            ax.plot(limit[cut], height[cut], marker, color=self._color)
        ax.axvline(1, color=GREY, lw=0.5)
        ax.set_xscale("log")
        ax.autoscale(axis="x")
        low, high = ax.get_xlim()
        ax.set(xlim=(min(low, 0.95), max(high, 1.05)), ylim=(len(rows) - 0.4, -0.6))
        label_ratios(ax.xaxis)
        if high < 3 * low:  # Too narrow for the usual ticks of a logarithmic axis.
            ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        name_ticks(ax.yaxis, range(len(rows)), rows)
        interval = f"{100 * attrs['confidence']:g}% " if "confidence" in attrs else ""
        what = " or ".join(dict.fromkeys(earlier)).capitalize()
        ax.set_xlabel(what + f", with {interval}confidence interval" * bool(lower.notna().any()))
        if self.name is not None:
            ax.legend(frameon=False)
