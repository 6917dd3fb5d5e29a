"""Mixtures of distributions."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index, Size
from sklearn_window.distributions._family import show


class Mixture(Distribution):
    """Each interval follows one of several distributions, chosen at random.

    Parameters
    ----------
    components : list of Distribution
        The distributions, each for all rows or one per row.
    weights : array
        The proportion of the intervals, not of the time, that follows each. They add up to 1. An
        array of components x rows gives each row weights of its own.

    See Also
    --------
    sklearn_window.WindowMixture : Fits it.

    Examples
    --------
    >>> from sklearn_window.distributions import Exponential, Mixture
    >>> dist = Mixture([Exponential(1), Exponential(20)], [0.8, 0.2])
    >>> print(dist.mean().round(2), dist.crossings().round(2))
    4.8 [4.61]
    """

    def __init__(self, components: Sequence[Distribution], weights: ArrayLike) -> None:
        self.components, self.weights = list(components), np.array(weights, float)
        if not all(isinstance(dist, Distribution) for dist in self.components):
            raise ValueError(
                f"components={components!r} is not valid. Use distributions of this package; "
                "SciPyLaw wraps one of SciPy's."
            )
        given = self.weights
        if not (
            given.shape[:1] == (len(self.components),)
            and np.all(given > 0)
            and np.allclose(given.sum(axis=0), 1, rtol=0, atol=1e-9)
        ):
            raise ValueError(
                f"weights={weights!r} is not valid. Give each of the {len(self.components)} "
                "components a positive proportion, so that they add up to 1."
            )
        # Probabilities of single values and densities cannot be added up to one curve.
        if len({dist._steps_on(1.0) for dist in self.components}) > 1:
            raise ValueError(
                "Whole-number distributions mix only with each other. Use distributions of one "
                "kind."
            )

    def __repr__(self) -> str:
        shown = list(map(repr, self.components))
        shown = shown if len(shown) <= 6 else [shown[0], f"<{len(shown) - 2} more>", shown[-1]]
        return f"Mixture([{', '.join(shown)}], weights={show(self.weights)})"

    @property
    def _continuous(self) -> bool:  # type: ignore[override]
        return all(dist._continuous for dist in self.components)

    @property
    def _rows(self) -> tuple[int, ...]:
        return np.broadcast_shapes(
            self.weights.shape[1:], *(dist._rows for dist in self.components)
        )

    def __getitem__(self, rows: Index) -> Self:
        if not self._rows:
            return self
        weights = self.weights if self.weights.ndim == 1 else [each[rows] for each in self.weights]
        return type(self)([dist[rows] for dist in self.components], weights)

    def _mix(self, logs: Iterable[Array]) -> Array:
        return reduce(np.logaddexp, map(np.add, np.log(self.weights), logs))

    def _mix_probabilities(self, logs: list[Array], shares: Iterable[Array]) -> Array:
        """Near a probability of 1 the complements are mixed, which keeps their digits."""
        pairs = list(zip(shares, logs, strict=True))
        rest = sum(np.exp(share) * np.expm1(value) for share, value in pairs)
        mixed = reduce(np.logaddexp, (share + value for share, value in pairs))
        return np.where(rest > -0.5, np.log1p(rest), mixed)

    def _logsf(self, t: Array) -> Array:
        return self._mix_probabilities(
            [dist._logsf(t) for dist in self.components], np.log(self.weights)
        )

    def _logcdf(self, t: Array) -> Array:
        return self._mix_probabilities(
            [dist._logcdf(t) for dist in self.components], np.log(self.weights)
        )

    def _logpdf(self, t: Array) -> Array:
        return self._mix(dist._logpdf(t) for dist in self.components)

    def _cause_logpdf(self, cause: int, t: Array) -> Array:
        return self._mix(dist._cause_logpdf(cause, t) for dist in self.components)

    def _incidence(self, cause: int, t: Array) -> Array:
        pairs = zip(self.weights, self.components, strict=True)
        return reduce(np.add, (weight * dist._incidence(cause, t) for weight, dist in pairs))

    def _log_reaching(self, t: Array) -> Array:
        return self._mix(dist._log_reaching(t) for dist in self.components)

    def _logmean(self) -> Array:
        return self._mix(dist._logmean() for dist in self.components)

    def _log_time_shares(self) -> list[Array]:
        """The probability that an interval found running belongs to each component."""
        total, pairs = self._logmean(), zip(self.weights, self.components, strict=True)
        return [np.log(weight) + dist._logmean() - total for weight, dist in pairs]

    def _residual_logsf(self, t: Array) -> Array:
        logs = [dist._residual_logsf(t) for dist in self.components]
        return self._mix_probabilities(logs, self._log_time_shares())

    def _log_band(self, low: Array, width: Array) -> Array:
        return self._mix(dist._log_band(low, width) for dist in self.components)

    def _log_moment(self, order: int) -> Array:
        return self._mix(dist._log_moment(order) for dist in self.components)

    def _log_residual_moment(self, order: int) -> Array:
        logs = (dist._log_residual_moment(order) for dist in self.components)
        return reduce(np.logaddexp, map(np.add, self._log_time_shares(), logs))

    def _steps_on(self, period: float) -> bool:
        return all(dist._steps_on(period) for dist in self.components)

    def _log_center(self) -> Array:
        return reduce(np.minimum, (dist._log_center() for dist in self.components))

    def _time_at(self, logsf: Array) -> Array:
        times = super()._time_at(logsf)
        ends = reduce(np.maximum, (dist._time_at(np.array(-np.inf)) for dist in self.components))
        return np.minimum(np.rint(times) if self._steps_on(1.0) else times, ends)

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        left, drawn = rng.uniform(size=size), np.zeros(())
        for share, dist in zip(self._log_time_shares(), self.components, strict=True):
            drawn = np.where(left >= 0, dist._draw_residuals(size, rng), drawn)
            left = left - np.exp(share)
        return drawn

    def crossings(self) -> Array:
        """The length at which each component gives way to the next.

        There an interval is as likely to belong to the one as to the other, so a cut at that
        length misassigns the fewest. Behaviour researchers use it to tell the pauses within a
        bout from those between bouts.

        Returns
        -------
        ndarray of (components - 1), or of (components - 1) x rows
            Searched between the 0.1% point of the one and the 99.9% point of the other. NaN if
            the next component does not take over there; of several such lengths, the first.
        """
        found, way = [], np.linspace(0, 1, 257).reshape(-1, *[1] * len(self._rows))
        for (one, other), odds in zip(
            pairwise(self.components), np.diff(np.log(self.weights), axis=0), strict=True
        ):
            with np.errstate(all="ignore"):
                low, high = np.log(one.ppf(0.001)), np.log(other.ppf(0.999))
                exists = np.ones(self._rows, bool)
                for _ in range(6):
                    t = np.exp(low + (high - low) * way + np.zeros(self._rows))
                    ahead = other._logpdf(t) + odds > one._logpdf(t)
                    takes_over = ahead[1:] & ~ahead[:-1]
                    exists &= takes_over.any(axis=0)
                    step = (high - low) / 256
                    low = low + takes_over.argmax(axis=0) * step
                    high = low + step
                    if np.all(step < 1e-11):
                        break
            found.append(np.where(exists, np.exp((low + high) / 2), np.nan))
        return np.array(found)
