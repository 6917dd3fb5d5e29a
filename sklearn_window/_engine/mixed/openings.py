"""What the fit loses by ignoring the pauses, and the state in which each window opens.

Between intervals lie pauses. If these are alike for all subjects, the odds that a window opens
inside an interval are proportional to the subject's mean, so the opening is informative about
the random effect. The likelihood leaves that out, which is harmless if a subject has many rows.

If instead the effect scales the pauses too, the odds are the same for all, but slow subjects
have fewer rows and are shrunk further towards the mean. To first order the log scale is then too
low by the pauses' proportion of the time, times the posterior variance of an effect.
"""

import numpy as np
from scipy.special import expit, log_expit, logit, logsumexp, softmax

from sklearn_window._engine.delta import log_mean
from sklearn_window._engine.mixed.marginal import Marginal
from sklearn_window._engine.mixed.result import MixedFit
from sklearn_window._engine.newton import Maximum, by_differences, maximize
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array


def opening_moves(marginal: Marginal, fit: MixedFit) -> Array:
    """How far each estimate would move, for whichever kind of pauses the openings suggest."""
    sample, none = marginal.sample, np.zeros(len(fit.estimates.names))
    subjects = marginal.subjects
    if fit.vcov is None or not fit.sd or not sample.running.any():
        return none
    first = sample.in_time_order()
    first = first[heads(sample.clusters[first])]
    inside, owner = sample.running[first], subjects.of_row[first]
    X = None if sample.X is None else sample.X[first]
    level, _, in_effect = fit.typical.linearized(X, log_mean, np.zeros(len(first)))
    if inside.all() or not inside.any() or not np.isfinite(level).all():
        return none
    posterior = marginal.posterior_at_maximum(fit.point)
    stretch = float(np.mean(in_effect))  # Of the log mean by the effect: 1 for a time ratio.
    # Windows that are alike are counted together.
    level = np.rint(10 * (level - level.mean()))
    key = 2 * (owner * (np.ptp(level) + 1) + level) + inside
    kinds = np.unique(key)
    kind, one = kinds.searchsorted(key), np.empty(len(kinds), np.intp)
    one[kind] = np.arange(len(kind))
    count = np.bincount(kind, subjects.within[first])
    owner, level, sign = owner[one], level[one] / 10, 2 * inside[one] - 1
    effect = stretch * fit.sd * posterior.z[:, owner]
    with np.errstate(divide="ignore"):
        prior = np.log(posterior.probability)

    def log_odds(odds: Array, strength: float) -> Array:
        """Of the opening that was seen."""
        return sign * (odds[0] + odds[1] * level + strength * effect)

    def joint(odds: Array, strength: float) -> Array:
        logs = count * log_expit(log_odds(odds, strength))
        return prior + np.array([np.bincount(owner, node, len(subjects)) for node in logs])

    def best(strength: float) -> Maximum:
        def value(odds: Array) -> float:  # The penalty holds the slope if no covariate varies.
            total = subjects.weight @ logsumexp(joint(odds, strength), axis=0)
            return float(total - odds[1] ** 2 / 8)

        return maximize(by_differences(value), np.array([logit(inside.mean()), 0]), tolerance=0.1)

    alike, stretched = best(1.0), best(0.0)
    if stretched.value > alike.value + 3:
        unknown = np.average(fit.effects.sd**2, weights=subjects.weight)
        return fit.jacobian[:, :-1] @ marginal.locations * stretch * (1 - inside.mean()) * unknown
    odds = alike.point
    probability = softmax(joint(odds, 1.0), axis=0)
    gradient = np.einsum(
        "s,ns,nsp->p", subjects.weight, probability - posterior.probability, posterior.given
    )
    residual = count * sign * expit(-log_odds(odds, 1.0)) * subjects.weight[owner]
    gradient[-1] += stretch * np.sum((probability * posterior.z)[:, owner] * residual)
    return fit.jacobian @ fit.vcov.inverse_information @ gradient
