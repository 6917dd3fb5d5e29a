"""What a gap-time fit says of its own limitations: a model check, and two warnings."""

import numpy as np
from scipy.interpolate import CubicSpline

from sklearn_window._engine.confidence import margin_of_error
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.checks import Check
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn

_LEVEL = 0.005
_MATERIAL = np.log(1.25)  # A change in a hazard ratio that could alter a conclusion.


def check_drift(fit: GapFit, features: list[str]) -> list[Check]:
    """The check `proportional_hazards`, with Bonferroni's correction over the effects."""
    if fit.drift is None:
        return []
    pvalues, change = np.minimum(fit.drift[0] * fit.drift.shape[1], 1.0), fit.drift[1]
    failed, has_gap = (pvalues < _LEVEL) & (np.abs(change) > _MATERIAL), len(fit.log_psi) > 1
    names = [name for name, bad in zip(features, failed[int(has_gap) :], strict=True) if bad]
    advice = []
    if has_gap and failed[0]:
        advice.append(
            f"The gap effect grows {'stronger' if change[0] > 0 else 'weaker'} over calendar time, "
            "so the estimate is an average. Split the period, and fit each part."
        )
    if names:
        advice.append(
            f"The hazard ratio of {', '.join(map(repr, names[:5]))} changes over calendar time, so "
            "the estimate is an average. Use the covariate as strata, or split the period and give "
            "it an effect in each part."
        )
    return [Check("proportional_hazards", float(pvalues.min()), bool(advice), " ".join(advice))]


def describe_left_out(sample: Sample, units_differ: bool) -> str:
    """What leaving out the rows of unknown age does to the covariates, if that matters."""
    left, total = sample.frequency @ sample.ageless, sample.frequency.sum()
    if not left > (0 if units_differ else total / 2):
        return ""
    return (
        f"{left:,.0f} of {total:,.0f} rows ({left / total:.0%}) have an unknown age and were left "
        "out, so the covariates' effects are estimated mainly among units that have had an event. "
        "Those are the riskier units, and their hazard ratios can lie much nearer to 1 than the "
        "whole population's. To use every row, pass frailty='gamma' or unknown_age='separate'; "
        "unknown_age='drop' keeps this fit."
    )


def warn_unresolved_gaps(fit: GapFit, spline: CubicSpline, gaps: Array, edges: Array) -> None:
    """Warn of gaps before the first bin's centre, where the curve is level, if that may matter.

    It may if the curve is still steep at the centre, or if the gap is far shorter than that.
    `spline` gives the gradients of the log gap effect in the estimates, by log gap.
    """
    first, estimates = spline.x[0], fit.estimates
    shortest = max(gaps.min(initial=np.inf), np.exp(first) / 20)
    if not np.log(shortest) < first:
        return
    beyond = abs(spline(first, 1) @ estimates.values) * (first - np.log(shortest))
    margin = margin_of_error(estimates.vcov.variance_of(spline(first)), 0.95)
    if beyond > max(margin / 2, _MATERIAL) or shortest < np.exp(first) / 4:
        warn(
            f"The gap {gaps.min():g} is shorter than the bins resolve. It gets the average hazard "
            f"ratio of the first bin, (0, {edges[0]:.3g}], although the effect may be far from "
            "that. Give it a bin of its own, with no smoothing to flatten a peak: prior='flat', "
            f"bin_edges=numpy.geomspace({2 * shortest:.3g}, {edges[-1]:.3g}, 8)."
        )
