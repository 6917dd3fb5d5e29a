"""The Coxian phase-type distribution."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Shapes, Values
from sklearn_window.distributions._differences import differenced, tabulated
from sklearn_window.distributions._family import Family, log_exposure

_TERMS = 14


def _unpack(shapes: Shapes) -> tuple[Array, Array, Array]:
    """Rates (the first is 1), rates of moving on and rates of ending, as distributions x phases.

    The shapes are the log ratios of neighbouring rates, then the logits of moving on.
    """
    free = np.array(shapes).reshape(len(shapes), -1).T if len(shapes) else np.empty((1, 0))
    links = free.shape[1] // 2
    rates, logits = np.ones((len(free), links + 1)), np.full((len(free), links + 1), -np.inf)
    rates[:, 1:], logits[:, :-1] = np.exp(free[:, :links].cumsum(axis=1)), free[:, links:]
    return rates, rates * expit(logits), rates * expit(-logits)


def _time_left(rates: Array, onward: Array, worth: Values = 1.0) -> Array:
    """The mean time to the end from each phase, with the time in each phase weighed by `worth`."""
    left = worth / rates
    for phase in range(rates.shape[1] - 2, -1, -1):
        left[:, phase] += onward[:, phase] / rates[:, phase] * left[:, phase + 1]
    return left


def _log_expected(log_x: Array, rates: Array, onward: Array, reward: Array) -> Array:
    """Log of `e1' exp(Q x) reward` for the generator Q.

    Shifting Q by its slowest rate removes the decay that would underflow. Time is then split
    into whole steps, taken by repeated squaring, and a remainder, taken by the series of a
    non-negative matrix. Nothing is subtracted, so equal rates need no special case.
    """
    x = np.exp(np.minimum(log_x, 60.0)).reshape(len(log_x), -1)
    n_phases = rates.shape[1]
    fastest, slowest = rates.max(axis=1, keepdims=True), rates.min(axis=1, keepdims=True)
    step = 0.25 / fastest
    jump = np.eye(n_phases) * ((fastest - rates) * step)[:, :, None]
    jump += np.eye(n_phases, k=1) * (onward * step)[:, :, None]
    powers = [np.broadcast_to(np.eye(n_phases), jump.shape)]
    for n in range(1, _TERMS + n_phases):
        powers.append(powers[-1] @ jump / n)
    series = np.stack(powers, axis=1)
    whole = np.floor(x / step)
    part, terms = x / step - whole, np.ones((len(powers), *whole.shape))
    for n in range(1, len(powers)):
        np.multiply(terms[n - 1], part, out=terms[n])
    state = series[:, :, 0].transpose(0, 2, 1) @ terms.transpose(1, 0, 2)
    power = series.sum(axis=1).transpose(0, 2, 1) * np.exp((slowest - fastest) * step)[:, :, None]
    phases, span = np.arange(n_phases), step
    for _ in range(int(whole.max(where=whole > 0, initial=0.0)).bit_length()):
        # An exact diagonal keeps rounding from doubling with every squaring.
        power[:, phases, phases] = np.exp((slowest - rates) * span)
        half = np.floor(whole / 2)
        state, whole = np.where((whole > 2 * half)[:, None], power @ state, state), half
        power, span = power @ power, 2 * span
    total = (reward[:, None] @ state)[:, 0]
    decay = slowest * np.exp(log_x).reshape(x.shape)
    return (np.log(total) - decay - (fastest - slowest) * step * part).reshape(log_x.shape)


class Coxian(Family):
    """The time through a row of exponential phases, any of which may be the last.

    Phase `i` lasts `scale / rates[i]` on average and leads on with probability `onward[i]`, so
    `onward` is one shorter than `rates`.

    Parameters
    ----------
    rates : array
        The rate of leaving each phase.
    onward : array
        For each phase but the last, the probability of going on to the next.
    scale : float or array, default 1
        A factor on all durations; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowPhaseType : Fits it.

    References
    ----------
    Cox, D. R. (1955). A use of complex probabilities in the theory of stochastic processes.
    Proceedings of the Cambridge Philosophical Society 51.

    Examples
    --------
    >>> from sklearn_window.distributions import Coxian
    >>> print(Coxian(rates=[2, 0.25], onward=[0.5]).mean().round(3))
    2.5
    """

    def __init__(self, rates: ArrayLike, onward: ArrayLike = (), scale: ArrayLike = 1.0) -> None:
        given, probabilities = np.array(rates, float, ndmin=1), np.array(onward, float, ndmin=1)
        valid = np.all((given > 0) & (given < np.inf)) and np.all(
            (probabilities > 0) & (probabilities <= 1)
        )
        if not valid or len(probabilities) != len(given) - 1:
            raise ValueError(
                f"rates={rates!r} and onward={onward!r} are not valid. Give positive rates, and "
                "a probability in (0, 1] for every phase but the last."
            )
        super().__init__(np.divide(scale, given[0]))
        self.onward, self.rates = probabilities, given / given[0]

    @classmethod
    def _build(cls, shapes: Shapes | Array, scale: Values) -> Self:
        rates, onward, _ = _unpack(list(shapes))
        dist = cls(rates[0], (onward / rates)[0, :-1])
        dist.scale = scale
        return dist

    @property
    def _shapes(self) -> Shapes:
        return [*np.diff(np.log(self.rates)), *logit(self.onward)]

    def _log_moment(self, order: int) -> Array:
        rates, onward, _ = _unpack(self._shapes)
        left = np.ones_like(rates)
        for j in range(1, order + 1):
            left = j * _time_left(rates, onward, left)
        return order * np.log(self.scale) + np.log(left[0, 0])

    @staticmethod
    def _link(free: Array) -> tuple[Array, Array, Array]:
        return free, np.ones_like(free), np.zeros_like(free)

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        # The shapes need several starts, which the estimator supplies.
        return [log_exposure(log_t, weight, events)]

    @classmethod
    def _bounds(cls, n_shapes: int) -> tuple[Array, Array]:
        # Every Coxian distribution has a form with falling rates, and that form is unique.
        return np.full(n_shapes, -12.0), np.repeat([0.0, 12.0], n_shapes // 2)

    @staticmethod
    @tabulated
    @differenced
    def _density(log_t: Array, eta: Array, shapes: Shapes) -> Array:
        rates, onward, ending = _unpack(shapes)
        return _log_expected(log_t - eta, rates, onward, ending) - eta

    @staticmethod
    @tabulated
    @differenced
    def _survival(log_t: Array, eta: Array, shapes: Shapes) -> Array:
        rates, onward, _ = _unpack(shapes)
        return np.minimum(_log_expected(log_t - eta, rates, onward, np.ones_like(rates)), 0.0)

    @staticmethod
    @tabulated
    @differenced
    def _residual(log_t: Array, eta: Array, shapes: Shapes) -> Array:
        rates, onward, _ = _unpack(shapes)
        left = _time_left(rates, onward)
        return np.minimum(_log_expected(log_t - eta, rates, onward, left / left[:, :1]), 0.0)

    @staticmethod
    @differenced
    def _mean(eta: Array, shapes: Shapes) -> Array:
        rates, onward, _ = _unpack(shapes)
        return eta + np.log(_time_left(rates, onward)[:, 0]).reshape(-1, *[1] * (eta.ndim - 1))
