"""Parametric families: laws whose log curves the engine can differentiate.

A family gives four *terms*: its log density, log survival, log residual survival and log mean,
as functions of `log_t`, the log scale `eta` and its shapes. With `derive` false a term returns
`(value,)`. Otherwise it returns a *jet*: the value, the gradient in `(eta, *shapes)`, then the
upper triangle of the Hessian row by row. With one shape `k` that is
`(value, d_eta, d_k, d_eta_eta, d_eta_k, d_k_k)`.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index

Jet = Sequence[Any]


@cache
def hessian_pairs(size: int) -> tuple[Array, Array]:
    """The row and column of each second derivative in a jet of `size` parameters."""
    rows, columns = np.triu_indices(size)
    return rows, columns


class Family(Distribution):
    """A law with a scale, one for all rows or one per row, and shapes shared by all rows."""

    # The range of each unconstrained shape within which the terms are accurate.
    _limits: ClassVar[tuple[float, float]] = (-7.0, 16.0)

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        scales = np.array(scale, dtype=float)
        bad = ~((scales > 0) & (scales < np.inf))
        if bad.any():
            check_number("scale", float(scales[bad].flat[0]))
        self.scale: Any = scales if scales.ndim else float(scales)

    @staticmethod
    def _density(log_t: Array, eta: Any, shapes: Any, derive: bool) -> Jet:
        raise NotImplementedError

    @staticmethod
    def _survival(log_t: Array, eta: Any, shapes: Any, derive: bool) -> Jet:
        raise NotImplementedError

    @staticmethod
    def _residual(log_t: Array, eta: Any, shapes: Any, derive: bool) -> Jet:
        raise NotImplementedError

    @staticmethod
    def _mean(eta: Any, shapes: Any, derive: bool) -> Jet:
        raise NotImplementedError

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        """A first guess at `(eta, *unconstrained shapes)` from the observed lengths."""
        raise NotImplementedError

    @staticmethod
    def _link(free: Array) -> tuple[Array, Array, Array]:
        """The shapes for unconstrained values, with their first and second derivatives."""
        shapes = np.exp(free)
        return shapes, shapes, shapes

    @classmethod
    def _bounds(cls, n_shapes: int) -> tuple[Array, Array]:
        return np.full(n_shapes, cls._limits[0]), np.full(n_shapes, cls._limits[1])

    @classmethod
    def _build(cls, shapes: Array, scale: Any) -> Self:
        """The law at a fitted point, whose scale may have left the range of floats."""
        law = cls(*shapes.tolist())
        law.scale = scale
        return law

    @property
    def _shapes(self) -> Sequence[float]:
        return ()

    @property
    def _rows(self) -> tuple[int, ...]:
        return np.shape(self.scale)

    def __getitem__(self, rows: Index) -> Self:
        if not self._rows:
            return self
        law = copy.copy(self)
        law.scale = self.scale[rows]
        return law

    def __repr__(self) -> str:
        shown = [f"{name}={_show(value)}" for name, value in reversed(vars(self).items())]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _value(self, term: Callable[..., Jet], t: Array) -> Array:
        return term(np.log(t), np.log(self.scale), self._shapes, False)[0]

    def _logpdf(self, t: Array) -> Array:
        return self._value(self._density, t)

    def _logsf(self, t: Array) -> Array:
        return self._value(self._survival, t)

    def _residual_logsf(self, t: Array) -> Array:
        return np.where(t == 0, 0.0, self._value(self._residual, t))

    def _log_center(self) -> Array:
        log_mean = self._logmean()
        return np.where(np.isfinite(log_mean), log_mean, np.log(self.scale))

    def _logmean(self) -> Array:
        return self._mean(np.log(self.scale), self._shapes, False)[0]


class ShapedFamily(Family):
    """A family with one shape."""

    def __init__(self, shape: float, scale: ArrayLike = 1.0) -> None:
        super().__init__(scale)
        self.shape = self._check_shape(shape)

    @staticmethod
    def _check_shape(shape: float) -> float:
        return check_number("shape", shape)

    @property
    def _shapes(self) -> Sequence[float]:
        return (self.shape,)


def _show(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.6g}"
    return np.array2string(np.asarray(value), precision=4, threshold=10, separator=", ")


def moments(values: Array, weight: Array) -> tuple[float, float]:
    """Weighted mean and standard deviation."""
    total = weight.sum()
    mean = weight @ values / total
    return float(mean), float(np.sqrt(weight @ (values - mean) ** 2 / total))


def log_exposure(log_t: Array, weight: Array, events: float) -> float:
    """Log of the total time per event, which is the exponential law's estimate of `eta`."""
    top = log_t.max()
    return float(top + np.log(weight @ np.exp(log_t - top) / events))
