"""A plot of the subjects' random effects."""

from typing import Self

import numpy as np
import pandas as pd

from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Model
from sklearn_window._tools.models import unwrap
from sklearn_window.mixed import WindowMixedEffects
from sklearn_window.plotting._base import GREY, Axes, Display, Panels, label_ratios, name_ticks

_MOST_LABELS = 30


class SubjectEffectsDisplay(Display[pd.DataFrame]):
    """How much longer or shorter each subject's durations are than the typical subject's.

    Subjects are sorted by their effect, and named if there are at most 30.

    Parameters
    ----------
    data : DataFrame
        By subject: `estimate`, `lower` and `upper`, as factors on the durations.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure

    See Also
    --------
    sklearn_window.WindowMixedEffects : The model.

    Examples
    --------
    >>> from sklearn_window import WindowMixedEffects
    >>> from sklearn_window.datasets import make_windows
    >>> from sklearn_window.distributions import Weibull
    >>> from sklearn_window.plotting import SubjectEffectsDisplay
    >>> y = make_windows(Weibull(2, [1, 2, 3, 2, 1, 4]), n_windows=6, length=50, random_state=0)
    >>> display = SubjectEffectsDisplay.from_estimator(WindowMixedEffects().fit(y))
    >>> print(display.data.index[-1])
    5
    """

    @classmethod
    def from_estimator(
        cls, estimator: Model, *, confidence: float = 0.95, ax: Panels = None
    ) -> Self:
        """Draw the effects of a fit.

        Parameters
        ----------
        estimator : fitted WindowMixedEffects, alone or in a pipeline or search
        confidence : float, default 0.95
            Of each subject's interval. None are drawn if `subject_sd` is estimated as 0.
        ax : Axes, optional

        Returns
        -------
        SubjectEffectsDisplay
        """
        fitted = unwrap(estimator)[0]
        if not isinstance(fitted, WindowMixedEffects):
            raise ValueError(
                f"This display needs a WindowMixedEffects, not {type(fitted).__name__}."
            )
        fitted._warn_failed_checks()
        effects = fitted.subject_effects_.sort_values("estimate", kind="stable")
        center, margin = effects["estimate"], normal_quantile(confidence) * effects.pop("se")
        return cls(np.exp(effects.assign(lower=center - margin, upper=center + margin))).plot(ax)

    def _draw(self, ax: Axes) -> None:
        data, count = self.data, len(self.data)
        rank, size = np.arange(1, count + 1), float(np.clip(40 / np.sqrt(count), 1, 5))
        if np.isfinite(data["upper"]).all():
            ax.hlines(rank, data["lower"], data["upper"], color=self._color, alpha=0.4, lw=size / 3)
        else:
            ax.set_title("Subjects differ no more than by chance", fontsize="medium")
        ax.plot(data["estimate"], rank, "o", color=self._color, ms=size)
        ax.axvline(1, color=GREY, lw=0.5)
        ax.set(xscale="log", xlabel="Durations relative to the typical subject")
        low, high = ax.get_xlim()
        ax.set_xlim(min(low, 0.65), max(high, 1.55))
        label_ratios(ax.xaxis)
        if count <= _MOST_LABELS:
            name_ticks(ax.yaxis, rank, data.index)
            ax.tick_params("y", labelsize="small")
        ax.set_ylabel("Subject" if count <= _MOST_LABELS else "Subjects, by rank")
