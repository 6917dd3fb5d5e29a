"""Where the threshold lies, and whether it suits all rows."""

import numpy as np

from sklearn_window._engine.pieces import final_weights
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._engine.tail.body import BodyFit
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn

MIN_EXCEEDANCES = 5
# A threshold serves rows whose probabilities of exceeding it differ by less than this factor.
_UNEVEN = 8.0


def threshold_at(sample: Sample, q: float, period: float | None) -> float:
    """A quantile of the lengths that the intervals were seen to reach."""
    weight = final_weights(sample)
    rows = sample.take(weight > 0)
    coarse = bool(period) or rows.banded.any()  # Then the threshold is a frame or a band's edge.
    lengths = rows.total - (period or 0.0) * rows.banded
    found = float(weighted_quantile(lengths, weight[weight > 0], q, interpolate=not coarse))
    found = max(found, 0.0)
    return found if rows.exceeds(found).any() else _below_ties(rows, q)


def _below_ties(sample: Sample, q: float) -> float:
    """The highest length that enough ended rows exceed, for a quantile that nothing exceeds."""
    lengths, ended = sample.total, np.sort(sample.total[sample.ended])
    enough = ended[-MIN_EXCEEDANCES] if len(ended) >= MIN_EXCEEDANCES else 0.0
    lower = lengths[lengths + sample.tolerance < enough]
    if not len(lower):
        return float(lengths.max())
    warn(
        f"threshold_quantile={q:g} falls on the longest length, {lengths.max():g}, which many "
        f"rows share, so the threshold is {lower.max():g} instead. Choose one with threshold=."
    )
    return float(lower.max())


def warn_uneven_threshold(body: BodyFit, X: Array) -> None:
    """Warn if one threshold is in the bulk for some rows and far out for others."""
    if not body.converged:
        return
    centered = X - body.center
    effect = centered @ body.coef
    # Estimated slopes spread the rows even where the true ones do not.
    noise = body.vcov.variance_of(centered).value.mean() * (1 + 3 / np.sqrt(len(body.coef)))
    effect *= np.sqrt(max(1 - noise / max(effect.var(), 1e-300), 0.0))
    most, least = body.log_survival[-1] * np.exp(np.quantile(effect, [0.025, 0.975]))
    if most - least > np.log(_UNEVEN):
        warn(
            f"The probability of exceeding the threshold runs from {np.exp(least):.2g} to "
            f"{np.exp(most):.2g} over the rows of X. So one threshold is not the start of the "
            "tail for all of them, and predictions at either end can be wrong severalfold. If the "
            "covariates multiply the durations, use covariates='scale'; otherwise fit by group."
        )
