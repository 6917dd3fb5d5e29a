"""The moves of a process of several states, and where it will be at later times."""

from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd

from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Column, Model, Rows
from sklearn_window._tools.models import unwrap
from sklearn_window.intervals._types import Unit
from sklearn_window.multistate import WindowMultiState
from sklearn_window.plotting._base import GREY, Axes, Display, Panels, name_ticks

_LINES = "solid", "dashed", "dotted", "dashdot"


def _read(model: Model, X: Rows = None) -> tuple[WindowMultiState, Rows]:
    estimator, inner = unwrap(model, X)
    if not isinstance(estimator, WindowMultiState):
        raise ValueError(
            f"{type(estimator).__name__} has no moves between states. Use WindowMultiState."
        )
    return estimator, inner


class TransitionsDisplay(Display[pd.DataFrame]):
    """The probability of each move between states, with its confidence interval.

    Each stratum has a colour. A move that was never seen has an open marker at zero.

    Parameters
    ----------
    data : DataFrame
        `estimate lower upper` by `from` and `to`, as in `report(fit).transitions`.

    See Also
    --------
    sklearn_window.WindowMultiState : The model.
    OccupancyDisplay : What the moves and the durations imply together.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> laws = dict.fromkeys("abc", sw.distributions.Weibull(1.5))
    >>> y = sw.datasets.make_states(laws, [[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]], random_state=0)
    >>> fit = sw.WindowMultiState(sw.WindowWeibull()).fit(y)
    >>> sw.plotting.TransitionsDisplay.from_estimator(fit).data.estimate.round(1).tolist()
    [1.0, 0.0, 0.5, 0.5, 1.0, 0.0]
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
        """Draw a fit's moves, at the average covariates of its rows.

        Parameters
        ----------
        estimator : fitted `WindowMultiState`, alone or in a pipeline or search
        confidence : float, default 0.95
        ax : matplotlib Axes, optional
        name : str, optional
            The fit's name in the legend.

        Returns
        -------
        TransitionsDisplay
        """
        normal_quantile(confidence)
        fitted = _read(estimator)[0]
        fitted._warn_failed_checks()
        return cls(fitted._state_tables(confidence)[1]).plot(ax, name=name)

    def _draw(self, ax: Axes) -> None:
        table, has_strata = self.data, self.data.index.nlevels > 2
        groups = list(table.groupby(level=0, sort=False)) if has_strata else [(None, table)]
        moves = [entry[-2:] for entry in groups[0][1].index]
        origins = pd.factorize(pd.Series([origin for origin, _ in moves]))[0]
        places = np.arange(len(moves)) + 0.6 * origins  # A gap sets each state's moves apart.
        for number, color in enumerate(self._colors(ax, len(groups))):
            label, own = groups[number]
            at = places + 0.7 * ((number + 0.5) / len(groups) - 0.5)
            ax.hlines(at, own["lower"], own["upper"], color=color, linewidth=1.5)
            faces = [color if estimate > 0 else "white" for estimate in own["estimate"]]
            ax.scatter(own["estimate"], at, 18, faces, edgecolors=color, zorder=3)
            ax.plot([], [], "o-", color=color, markersize=4, label=self._label(label))
        name_ticks(ax.yaxis, places, [f"{origin} → {to}" for origin, to in moves])
        ax.set(xlabel="Probability of the move", xlim=(-0.02, 1.02), ylim=(places[-1] + 0.7, -0.7))
        ax.grid(axis="x", alpha=0.3)
        title = self._text(table.index.names[0]) if has_strata else None
        self._legend(
            ax, title=title, loc="upper left", bbox_to_anchor=(1, 1)
        )  # Not among the points.


class OccupancyDisplay(Display[dict[Hashable, pd.DataFrame]]):
    """The probability of each state at later times, from a given present state.

    Each state has a colour, and each row of covariates or stratum a style of line.

    Parameters
    ----------
    data : dict
        For each row or stratum, a DataFrame of times x states.

    See Also
    --------
    sklearn_window.WindowMultiState.predict_occupancy : The numbers.
    TransitionsDisplay : The probabilities of the moves.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> laws = dict.fromkeys("abc", sw.distributions.Weibull(1.5))
    >>> y = sw.datasets.make_states(laws, [[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]], random_state=0)
    >>> fit = sw.WindowMultiState(sw.WindowWeibull()).fit(y)
    >>> shown = sw.plotting.OccupancyDisplay.from_estimator(fit, state="c")
    >>> shown.data[None].iloc[-1].round(1).to_dict()
    {'a': 0.4, 'b': 0.4, 'c': 0.2}
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: Rows = None,
        *,
        state: Hashable,
        age: float = 0,
        times: Column | None = None,
        ax: Panels = None,
        name: str | None = None,
        time_unit: Unit = None,
    ) -> Self:
        """Draw a fit's `predict_occupancy`.

        Parameters
        ----------
        estimator : fitted `WindowMultiState`, alone or in a pipeline or search
        X : DataFrame or array of up to four rows, optional
            By default the average covariates of the rows fitted, in each stratum.
        state : label
            The present state.
        age : float, default 0
            How long the present visit has lasted already.
        times : array, optional
            By default up to four times the longest of the states' mean durations.
        ax : matplotlib Axes, optional
        name : str, optional
            The fit's name in the legend.
        time_unit : str, optional
            The unit that the axis of time names.

        Returns
        -------
        OccupancyDisplay
        """
        fitted, inner = _read(estimator, X)
        rows = fitted._average_rows() if X is None else fitted._read_rows(inner)
        labels: list[Hashable] = [None]
        if X is None and (strata := fitted._strata()):
            labels = list(strata.labels)
        elif rows is not None and len(rows) > 1:
            labels = list(X.index if isinstance(X, pd.DataFrame) else range(len(rows)))
        if len(labels) > len(_LINES) or len(set(labels)) < len(labels):
            raise ValueError(
                f"There are {len(labels):,} rows or strata to draw. Give X with at most "
                f"{len(_LINES)} rows, under different labels."
            )
        if times is None:
            means = np.ravel([each.distribution(rows).mean() for each in fitted._result.members])
            times = np.linspace(0, 4 * means[np.isfinite(means)].max(), 401)
            if epoch := fitted._result.members[0].epoch:
                times = epoch * np.unique(np.ceil(times / epoch))
        index = pd.Index(np.ravel(times), name="time")
        found = fitted._occupancy(rows, index, state, age)
        data = {
            label: pd.DataFrame(values.T, index, fitted.states_)
            for label, values in zip(labels, found, strict=True)
        }
        return cls(data).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, ax: Axes) -> None:
        colors = self._colors(ax, next(iter(self.data.values())).shape[1])
        for number, (table, style) in enumerate(zip(self.data.values(), _LINES, strict=False)):
            for (state, curve), color in zip(table.sort_index().items(), colors, strict=True):
                label = None if number else self._label(state)
                ax.plot(curve.index, curve, color=color, linestyle=style, label=label)
        for row, style in zip(self.data, _LINES, strict=False):
            if row is not None:
                ax.plot([], [], color=GREY, linestyle=style, label=self._text(row))
        ax.set(xlabel=self._timed("Time from now"), ylabel="Probability of each state")
        ax.set(xlim=0, ylim=(0, 1.02))
        self._legend(ax)
