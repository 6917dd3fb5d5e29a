"""Whether rows with truncation bounds determine a distribution without a family.

A row says only how the lengths within its own bounds compare with each other. So the masses below
and above any length are tied together only if some shorter row could have been longer than it, and
some longer row shorter. Otherwise the likelihood keeps rising as one side loses all its mass, or is
flat. Near that state a few rows stand for much of the distribution. The rows here are in the
convention of `frames.as_lifetimes`.
"""

import numpy as np

from sklearn_window._engine.families.listing import MUCH_DOUBT, UpperReach, least_length
from sklearn_window._engine.npmle.frames import listed_between
from sklearn_window._engine.npmle.problem import MassFit
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution
from sklearn_window.exceptions import NoEstimateError

_FEW = 0.02  # Of the rows, or of the fitted intervals.
# A row may stand for this proportion of the mean, or for so many times its share of the rows' time.
_HEAVY, _TIMES_ITS_SHARE = 0.05, 10.0
_REMEDY = "Use WindowSpline or a family, or records that span a longer time."


def tied_rows(rows: Sample) -> Array:
    """A mask without the few shortest rows, if those could not have been any longer.

    That is usual among the last onsets before a window closes, and the maximum gives them no mass.
    """
    low, high = listed_between(rows)
    low, high = np.where(rows.running, -np.inf, low), np.where(rows.running, np.inf, high)
    order = np.argsort(rows.total)
    lengths, tolerance = rows.total[order], rows.tolerance.max()
    cannot_rise = np.maximum.accumulate(high[order])[:-1] < lengths[1:] - tolerance
    few = np.cumsum(rows.weight[order])[:-1] <= _FEW * rows.weight.sum()
    first = np.flatnonzero(cannot_rise & few).max(initial=-1) + 1
    # Only an ending below a length asks for mass there, and a band may lie on either side.
    longest = lengths if rows.upper is None else np.fmax(rows.total, rows.age + rows.upper)[order]
    ended = np.where(rows.ended & ~rows.ageless, 1, 0)[order] * (np.arange(len(rows)) >= first)
    reached = np.maximum.accumulate(np.where(ended, longest, -np.inf))[:-1]
    cannot_fall = np.minimum.accumulate(low[order][::-1])[::-1][1:] >= reached
    cannot_fall &= (reached > -np.inf) & (np.maximum.accumulate(~rows.ended[order])[:-1] == 0)
    if len(gaps := np.flatnonzero((cannot_rise & ~few) | cannot_fall)):
        raise NoEstimateError(
            "There is no nonparametric estimate: the truncation bounds do not tie the rows up to "
            f"the length {lengths[gaps[0]]:g} to the longer ones. Either none of the former could "
            f"have been as long, or none of the latter as short. {_REMEDY}"
        )
    tied = np.ones(len(rows), bool)
    tied[order[:first]] = False
    return tied


def warn_heavy_rows(found: MassFit, rows: Sample) -> None:
    """Warn if one row stands for much of the mean, since few others could have been as long."""
    exact = rows.take(rows.measured)
    if not (len(exact) and found.mass @ found.times > 0):
        return
    atom = np.searchsorted(found.times, exact.total - exact.tolerance).clip(0, len(found.times) - 1)
    count = np.bincount(atom, exact.frequency)[atom]
    share = (found.mass * found.times)[atom] / (found.mass @ found.times) / count
    own = exact.total / (rows.frequency @ rows.total)
    heavy = np.flatnonzero(share > np.maximum(_HEAVY, _TIMES_ITS_SHARE * own))
    if len(heavy):
        worst = heavy[np.argmax(share[heavy])]
        warn(
            f"The estimate is unstable: one row, of length {exact.total[worst]:g}, stands for "
            f"{share[worst]:.0%} of the mean, because the bounds of few rows allow such a length. "
            + _REMEDY
        )


def warn_outside_bounds(dist: Distribution, sample: Sample, has_tail: bool = False) -> None:
    """Warn unless the curve is level near the lengths at which no row could be listed."""
    least, reach, sides = least_length(sample), UpperReach.of(sample), []
    if sample.truncation_lower is not None and least and np.any(dist.cdf(2 * least) > _FEW):
        sides.append(f"at least {least:g}")
    if reach.most < np.inf and not has_tail and reach.doubt(dist, of_mean=True) > MUCH_DOUBT:
        sides.append(f"at most {reach.most:.4g}")
    if sides:
        warn(
            f"The curve and its mean describe only the intervals that last {' and '.join(sides)}, "
            "since hardly any other could be listed, and there may be many. Only a family or "
            "WindowSpline can extrapolate to them."
        )
