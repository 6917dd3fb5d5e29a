"""The cumulative incidence of each cause, over what the rows show with no model."""

from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd

from sklearn_window._engine.coarse import entering_at_bounds
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_lifetimes
from sklearn_window._engine.npmle.frames import as_lifetimes
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import HasCauses, with_causes
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._tools.models import Data, described_rows, in_state, unwrap
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse_bands, refuse_bounds
from sklearn_window.plotting._base import _GROUPS, GREY, Axes, Display, Panels

_AVERAGED = 50  # The rows over whose covariates a fitted curve is averaged.


def _aalen_johansen(rows: Sample, n_causes: int) -> tuple[Array, Array]:
    """The times of endings, and causes x times. Unknown causes are shared out like the known."""
    curve, cause = ProductLimit(rank_lifetimes(rows), rows.weight), np.asarray(rows.cause)
    falls = -np.diff(np.exp(curve.log_survival), prepend=1.0) / curve.events
    known = (rows.weight @ (cause >= 0)) / (rows.weight @ rows.ended)
    counts = [curve.among_ending(rows.weight * (cause == code)) for code in range(n_causes)]
    return curve.times, np.cumsum(counts * falls, axis=1) / known


def _fitted(estimator: HasCauses, rows: Sample, code: int, times: Array) -> Array:
    """The probability that a row which starts in a window ends by the cause within each time."""
    kinds = [np.zeros((len(rows), 1)) if rows.X is None else rows.X]
    kinds += [] if rows.keeps_zero is None else [rows.keeps_zero[:, None]]
    _, first, place = np.unique(np.hstack(kinds), axis=0, return_index=True, return_inverse=True)
    weight = np.bincount(place.ravel(), rows.weight)
    if len(first) > _AVERAGED:  # Rows that are evenly spread over the weight stand for all.
        middles = weight.sum() * np.arange(0.5, _AVERAGED) / _AVERAGED
        first = first[np.searchsorted(np.cumsum(weight), middles)]
        weight = np.ones_like(weight, shape=_AVERAGED)
    some = rows.take(first)
    pairs = some.take(np.tile(np.arange(len(some)), len(times)))
    zero, yes = np.zeros(len(pairs)), np.ones(len(pairs), bool)
    bands = Sample(
        pairs.labels,
        duration=zero,
        ended=yes,
        running=~yes,
        age=zero,
        weight=pairs.weight,
        upper=np.repeat(times, len(some)),
        keeps_zero=pairs.keeps_zero,
        cause=np.full(len(pairs), code),
    )
    dist = estimator._distribution_fit().distribution(pairs.X)
    values = np.exp(sampling_model(estimator._traits().period).row_log_likelihoods(dist, bands))
    return np.average(values.reshape(len(times), -1), axis=1, weights=weight)


class CumulativeIncidenceDisplay(Display[dict[Hashable, dict[str, pd.Series]]]):
    """Each cause's fitted cumulative incidence, over the Aalen-Johansen estimate.

    That estimate uses the rows of known age, with left truncation, and assumes no model. A fit
    with `resolution` is drawn as frames would show it.

    Parameters
    ----------
    data : dict
        For each cause, the curves "data" and "fit" as Series by time.

    See Also
    --------
    sklearn_window.WindowCompetingRisks : The model.
    FitDisplay : The fit of the time to any ending.

    Examples
    --------
    >>> import numpy as np
    >>> import sklearn_window as sw
    >>> death, home = np.random.default_rng(0).exponential([[3], [1]], (2, 300))
    >>> y = sw.intervals.from_durations(np.minimum(death, home))
    >>> y["cause"] = np.where(death < home, "death", "home")
    >>> fit = sw.WindowCompetingRisks().fit(y)
    >>> list(sw.plotting.CumulativeIncidenceDisplay.from_estimator(fit, y).data)
    ['death', 'home']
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
        name: str | None = None,
        time_unit: str | None = None,
        state: Hashable = None,
    ) -> Self:
        """Compare a fitted model with a table.

        Parameters
        ----------
        estimator : fitted `WindowCompetingRisks`, alone or in a pipeline or search
        X, y, sample_weight
            The table, or covariates and the table, as for `fit`. With covariates the fitted
            curves are averaged over the rows that started in a window.
        ax : matplotlib Axes, optional
        name : str, optional
            The group's name, when several share the axes.
        time_unit : str, optional
            The unit that the axes name, such as "days".
        state : label, optional
            For a model of several states, the one that is left. The causes are the next states.

        Returns
        -------
        CumulativeIncidenceDisplay
        """
        fitted = with_causes(in_state(unwrap(estimator)[0], state))
        sample = Data.read(X, y, sample_weight).reaching(estimator)[2]
        sample = sample.take(described_rows(fitted, sample))
        rows, period = sample.take(~sample.ageless & (sample.weight > 0)), fitted._traits().period
        refuse_bands(rows, "The Aalen-Johansen estimate needs exact times. Use incidence_band.")
        if rows.truncation_upper is not None:
            refuse_bounds(
                rows,
                "The Aalen-Johansen estimate cannot allow for it. Use SurvivalDisplay with cause=.",
            )
        if not np.any(np.asarray(rows.cause) >= 0):
            raise NoEstimateError(
                "No row of known age has a cause, so there is no Aalen-Johansen estimate. Draw "
                "inference.incidence_band instead."
            )
        lifetimes = entering_at_bounds(rows, period, ~rows.ageless)
        lifetimes = lifetimes if period is None else as_lifetimes(lifetimes, period)
        steps, seen = _aalen_johansen(lifetimes, len(fitted.causes_))
        times = rows.total.max() * np.linspace(0, 1, 41)[1:] ** 2  # Curves bend most at first.
        times = times if period is None else np.unique(period * np.ceil(times / period - 1e-9))
        started = rows if rows.running.all() else rows.take(~rows.running)
        fits = np.array([_fitted(fitted, started, code, times) for code in range(len(seen))])
        if least := rows.bounds[0].min():  # The rows show only what outlasts it.
            early = [
                _fitted(fitted, started, j, np.array([least - (period or 0)]))
                for j in range(len(seen))
            ]
            fits = np.maximum(fits - early, 0.0) / (1 - np.sum(early))
        data = {
            cause: {
                "data": pd.Series(np.append(0.0, seen[code]), np.append(0.0, steps)),
                "fit": pd.Series(np.append(0.0, fits[code]), np.append(0.0, times)),
            }
            for code, cause in enumerate(fitted.causes_)
        }
        return cls(data).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, ax: Axes) -> None:
        for number, (cause, curves) in enumerate(self.data.items()):
            color, (fit, seen) = _GROUPS[number % len(_GROUPS)], (curves["fit"], curves["data"])
            ax.step(seen.index, seen, where="post", color=color, alpha=0.45, linewidth=3)
            ax.plot(fit.index, fit, color=color, linewidth=1.3, label=self._label(cause))
        ax.plot([], [], color=GREY, alpha=0.45, linewidth=3, label="Aalen-Johansen")
        ax.set(xlabel=self._timed("Duration"), ylabel="Cumulative incidence", xlim=0, ylim=0)
        self._legend(ax, beside=True)  # Rising curves leave no corner free.
