"""Any positive SciPy distribution. What SciPy does not give is integrated from the density."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_continuous

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index
from sklearn_window.distributions._derivatives import Shapes, Values
from sklearn_window.distributions._family import Family, show
from sklearn_window.distributions._quadrature import log_integral

# Beyond this many scales, a density that is not yet zero is taken to fall as a power.
_FAR = 1e50
# Many of SciPy's survivals are 1 - cdf, and have lost digits below this log.
_DOUBTFUL = -12.0
_STEP = 1e-3  # In log time, for the density of a family that gives only its cdf.


def shape_names(law: rv_continuous) -> list[str]:
    return (law.shapes or "").replace(",", " ").split()


class Standard:
    """A SciPy distribution at scale 1. Times and shapes are arrays that broadcast."""

    def __init__(self, law: rv_continuous) -> None:
        self.law = law
        own = (getattr(type(law), n) is not getattr(rv_continuous, n) for n in ("_pdf", "_logpdf"))
        self.has_density = any(own)

    def logpdf(self, x: Values, shapes: Shapes) -> Array:
        if self.has_density:
            value = self.law.logpdf(x, *shapes)
        else:  # SciPy's own derivative has a fixed step, and so is noise at both ends.
            curve = np.array([self.law.cdf(x * np.exp(k * _STEP), *shapes) for k in (-2, -1, 1, 2)])
            slope = (8 * (curve[2] - curve[1]) - (curve[3] - curve[0])) / (12 * _STEP)
            value = np.log(np.maximum(slope, 0.0) / x)
        return np.where(np.isnan(value), -np.inf, value)  # Overflow, far out.

    def tail_index(self, shapes: Shapes) -> Array:
        if not self.has_density:  # The power at the last times where 1 - cdf still has digits.
            times = np.exp(np.arange(-20.0, 116.0))
            levels = np.log(self.law.sf(times, *(np.expand_dims(s, -1) for s in shapes)))
            last = np.maximum((levels > -25).sum(axis=-1, keepdims=True) - 1, 1)
            near, far = (np.take_along_axis(levels, last + k, -1)[..., 0] for k in (-1, 0))
            return np.where((far < -15) | (last[..., 0] == len(times) - 1), near - far, np.inf)
        near, far = (self.logpdf(x, shapes) for x in (_FAR, _FAR * 1e10))
        return np.where(far > -np.inf, (near - far) / np.log(1e10) - 1, np.inf)

    def logsf(self, x: Array, shapes: Shapes) -> Array:
        value = np.array(self.law.logsf(x, *shapes))
        units = np.exp(value) * 2.0**53  # Of 1 - cdf, this is a whole number.
        complement = (units > 0.5) & (np.abs(units - np.rint(units)) < 1e-3)
        underflow = ~np.isfinite(value) | ((value < -700) & (value > -750))
        lost = underflow | (complement & (value < _DOUBTFUL))
        if lost.any():
            low, *own = (np.broadcast_to(part, lost.shape)[lost] for part in (x, *shapes))
            value[lost] = self.log_integral(0, low, np.full(len(low), np.inf), own, low)
        return value

    def log_moment(self, order: int, shapes: Shapes) -> Array:
        rows = np.broadcast_shapes(*map(np.shape, shapes))
        own = [np.broadcast_to(shape, (2, *rows)).ravel() for shape in shapes]
        middle = self.middle(shapes).ravel()
        low, high = np.append(0 * middle, middle), np.append(middle, np.inf * middle)
        halves = self.log_integral(order, low, high, own, np.zeros_like(low))
        return np.logaddexp.reduce(halves.reshape(2, *rows))

    def middle(self, shapes: Shapes) -> Array:
        """A time in the bulk of the distribution, at which to divide an integral over all times."""
        log_x = np.arange(-20.0, 21.0) - 0.5
        heights = self.logpdf(np.exp(log_x), [np.expand_dims(s, -1) for s in shapes]) + log_x
        peak = np.array(np.exp(log_x[heights.argmax(axis=-1)]))
        if (missed := heights.max(axis=-1) < -20).any():  # It is narrower than the grid.
            median = self.law.ppf(0.5, *(np.broadcast_to(s, missed.shape)[missed] for s in shapes))
            peak[missed] = np.where((median > 0) & (median < np.inf), median, peak[missed])
        return peak

    def log_integral(
        self, order: int, low: Array, high: Array, shapes: list[Array], origin: Array
    ) -> Array:
        """Of `(x - origin) ** order` times the density, from `low` to `high`, for flat arrays."""
        begin, end = self.law.support(*shapes)
        start, stop = np.maximum(low, begin), np.minimum(high, end)
        rest = np.full(len(low), -np.inf)
        if (endless := stop == np.inf).any():
            own = [shape[endless] for shape in shapes]
            room, far = self.tail_index(own) - order, np.maximum(_FAR, start[endless] * 1e20)
            beyond = self.logpdf(far, own) + (order + 1) * np.log(far)
            beyond = np.where(room > 1e-9, beyond - np.log(room), np.inf)
            rest[endless] = np.where(room < 1, beyond, -np.inf)
            stop[endless] = np.where(room < 1, far, np.inf)

        def curve(x: Array, cells: Array) -> Array:
            density = self.logpdf(x, [shape[cells] for shape in shapes])
            density = np.where(density < np.inf, density, -np.inf)  # A pole at an end point.
            return (
                density + order * np.log(np.maximum(x - origin[cells], 0.0)) if order else density
            )

        return np.logaddexp(log_integral(curve, start, stop - start), rest)

    def log_areas(self, x: Array, shapes: Shapes) -> tuple[Array, Array, Array]:
        """Logs of the survival at `x`, of the area under it from there on, and of the mean.

        For each distinct set of shapes the times are sorted, so that each adds a short piece to
        the area of the next.
        """
        columns = np.broadcast_arrays(*shapes) if shapes else [np.zeros(())]
        sets, which = np.unique(
            np.reshape(columns, (len(columns), -1)), axis=1, return_inverse=True
        )
        x, which = np.broadcast_arrays(x, which.reshape(columns[0].shape))
        count = sets.shape[1]
        # Every set gets the time 0, for its mean, and one so that no piece is endless both ways.
        middle = self.middle(list(sets[: len(shapes)])).ravel()
        times = np.concatenate([x.ravel(), np.zeros(count), middle])
        group = np.concatenate([which.ravel(), np.tile(np.arange(count), 2)])
        order = np.lexsort((times, group))
        low, group = times[order], group[order]
        own = list(sets[: len(shapes), group])
        last = np.append(group[1:] != group[:-1], True)
        high, log_s = np.where(last, np.inf, np.roll(low, -1)), self.logsf(low, own)
        passing = np.where(last, -np.inf, np.roll(log_s, -1) + np.log(high - low))
        areas = np.logaddexp(self.log_integral(1, low, high, own, low), passing)
        for run in np.split(areas, np.flatnonzero(last)[:-1] + 1):
            run[::-1] = np.logaddexp.accumulate(run[::-1])
        place = np.argsort(order)
        asked = place[: x.size].reshape(x.shape)
        return log_s[asked], areas[asked], areas[place[x.size + which]]


def require_scipy_family(law: object) -> rv_continuous:
    if isinstance(law, rv_continuous):
        return law
    raise ValueError(
        f"law={law!r} is not valid. Give a continuous family of scipy.stats itself, without "
        "calling it: scipy.stats.lomax, not scipy.stats.lomax(2)."
    )


class SciPyLaw(Distribution):
    """A positive distribution of `scipy.stats`, with the curves that windows need.

    The density is SciPy's. The mean, the moments, the residual distribution and the far tail are
    integrated from it, to about ten digits.

    Parameters
    ----------
    law : scipy.stats.rv_continuous
        The family, such as `scipy.stats.invgauss`. A frozen distribution, such as
        `scipy.stats.invgauss(0.5, scale=2)`, brings its own shapes and scale.
    *shapes : float or array
        The family's shapes, in SciPy's order.
    scale : float or array, default 1
        Multiplies every duration. There is no `loc`.

    See Also
    --------
    sklearn_window.WindowFamily : Fits it.

    Examples
    --------
    >>> from scipy import stats
    >>> from sklearn_window.distributions import SciPyLaw
    >>> dist = SciPyLaw(stats.lomax, 3, scale=2)
    >>> print(dist.mean().round(6), dist.residual_sf(2).round(6))
    1.0 0.25
    """

    def __init__(self, law: rv_continuous, *shapes: ArrayLike, scale: ArrayLike = 1.0) -> None:
        if isinstance(getattr(law, "dist", None), rv_continuous) and not shapes:
            names = shape_names(law.dist)
            given = dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
            if np.any(given.get("loc", 0)):
                raise ValueError(
                    f"loc={given['loc']!r} is not valid. Use a distribution with loc=0."
                )
            law, shapes = law.dist, tuple(given[name] for name in names)
            scale = np.multiply(scale, given.get("scale", 1.0))
        self.law, self.scale = require_scipy_family(law), Family(scale).scale
        self.shapes: Shapes = [np.array(shape, float)[()] for shape in shapes]
        if len(shapes) != law.numargs or not np.all(law.support(*self.shapes)[0] >= 0):
            raise ValueError(
                f"scipy.stats.{law.name} with the shapes {shapes} is no distribution of durations. "
                f"Give valid values for {shape_names(law)}, in a family that does not reach below "
                "0."
            )

    @classmethod
    def _unchecked(cls, law: rv_continuous, shapes: Shapes, scale: Values) -> Self:
        built = object.__new__(cls)
        built.law, built.shapes, built.scale = law, shapes, scale
        return built

    def __repr__(self) -> str:
        shapes = "".join(f"{show(shape)}, " for shape in self.shapes)
        return f"SciPyLaw({self.law.name}, {shapes}scale={show(self.scale)})"

    @property
    def _rows(self) -> tuple[int, ...]:
        return np.broadcast_shapes(np.shape(self.scale), *map(np.shape, self.shapes))

    def __getitem__(self, rows: Index) -> Self:
        scale, *shapes = (
            np.broadcast_to(values, self._rows)[rows] if np.ndim(values) else values
            for values in (self.scale, *self.shapes)
        )
        return self._unchecked(self.law, shapes, scale)

    def _logpdf(self, t: Array) -> Array:
        return Standard(self.law).logpdf(t / self.scale, self.shapes) - np.log(self.scale)

    def _logsf(self, t: Array) -> Array:
        return Standard(self.law).logsf(t / self.scale, self.shapes)

    def _logcdf(self, t: Array) -> Array:
        own = self.law.logcdf(t / self.scale, *self.shapes)
        return np.where((own < -1) & (own > -700), own, super()._logcdf(t))

    def _residual_logsf(self, t: Array) -> Array:
        _, area, log_mean = Standard(self.law).log_areas(t / self.scale, self.shapes)
        return area - log_mean

    def _logmean(self) -> Array:
        return self._log_moment(1)

    def _log_moment(self, order: int) -> Array:
        return Standard(self.law).log_moment(order, self.shapes) + order * np.log(self.scale)

    def _log_center(self) -> Array:
        return np.log(self.scale) + np.zeros(self._rows)

    def _time_at(self, logsf: Array) -> Array:
        times = self.law.isf(np.exp(logsf), *self.shapes) * self.scale
        missed = ~(np.abs(self._logsf(times) - logsf) <= -1e-9 * logsf) & (logsf > -np.inf)
        return np.where(missed, super()._time_at(logsf), times) if missed.any() else times
