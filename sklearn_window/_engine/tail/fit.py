"""The body and the excesses as one law."""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.blocks import find_blocks
from sklearn_window._engine.covariance import Spread
from sklearn_window._engine.families.fit import FamilyFit, Problem
from sklearn_window._engine.hazards.product_limit import Ranked, scoring_joints
from sklearn_window._engine.limits import Estimates
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.tail.body import BodyFit, fit_body
from sklearn_window._engine.tail.excess import Excesses
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Step

# Beyond this many excesses the likelihood is as good as quadratic, so they are not kept.
_MAX_KEPT = 20_000


@dataclass(frozen=True, eq=False)
class TailFit(Result):
    threshold: float
    excess: FamilyFit
    body: BodyFit
    joints: Array
    # The covariance of the excesses' point with the body's cumulative hazard at the threshold and
    # with its part in the log mean, each in units of its own error. Blocks tie the two fits.
    cross: Array | None = None
    rows: Excesses | None = None

    @property
    def estimates(self) -> Estimates:
        return self.excess.estimates

    def law(self, X: Array | None) -> Step:
        body, tail, power = self.body, self.excess.law(X), self.body.risk(X)
        return Step(body.knots, body.log_survival, joints=self.joints, tail=tail, power=power)

    def log_share(self, X: Array | None) -> Array:
        """Log of the chance of exceeding the threshold."""
        return self.body.log_survival[-1] * self.body.risk(X)

    def _combined(self, below: Spread, gradient: Array, cross: Array | None) -> Spread:
        errors = self.excess.errors
        if errors is None:
            return below.plus(Spread(np.where((gradient != 0).any(axis=-1), np.inf, 0.0)))
        above = errors.spread(gradient)
        with np.errstate(all="ignore"):
            tied = 0.0 if cross is None else gradient @ cross / np.sqrt(above.variance)
        return below.plus(above, np.clip(np.nan_to_num(tied), -1, 1))

    def hazard_gradient(self, X: Array | None, times: Array) -> Array:
        return self.excess.hazard_gradient(X, np.maximum(times - self.threshold, 0.0))

    def hazard_spread(self, X: Array | None, times: Array) -> Spread:
        below = self.body.hazard_spread(X, self.law(None)._piece(times))
        cross = None if self.cross is None else self.cross[0]
        return self._combined(below, self.hazard_gradient(X, times), cross)

    def joint_spread(self, X: Array | None, slope: Array, gradient: Array) -> tuple[Spread, Array]:
        """Of a quantity with `slope` in the cumulative hazard at the threshold and `gradient` in
        the excesses' point; and the part of its variance that is the body's."""
        hazard = self.body.hazard_spread(X, np.array([[-1]]))
        below = Spread(hazard.variance[0] * slope**2, lambda: np.ravel(hazard.freedom()))
        cross = None if self.cross is None else self.cross[0] * np.sign(slope[0])
        return self._combined(below, gradient, cross), below.variance

    def tail_share(self, X: Array | None) -> Array:
        """The share of the mean that lies beyond the threshold."""
        return np.atleast_1d(self.law(X).residual_sf(self.threshold))

    def log_mean_below(self, X: Array | None) -> Spread:
        """Of the log mean, if the excesses' law were known."""
        law, step = self.law(X), 1e-4
        up, down = (law._varied(law.power * np.exp(s), law.tail).logmean() for s in (step, -step))
        return self.body.level_spread(X, np.atleast_1d(up - down) / (2 * step))

    def log_mean_gradient(self, X: Array | None) -> Array:
        return self.tail_share(X)[:, None] * self.excess.log_mean_gradient(X)

    def log_mean_spread(self, X: Array | None) -> Spread:
        cross = None if self.cross is None else self.cross[1]
        return self._combined(self.log_mean_below(X), self.log_mean_gradient(X), cross)

    def share_estimate(self) -> tuple[Array, Spread]:
        """The logit of the chance of exceeding the threshold."""
        log_share = np.reshape(self.log_share(None), 1)
        if log_share[0] == 0:
            return np.array([np.inf]), Spread(np.zeros(1))
        hazard = self.body.hazard_spread(None, np.array([[-1]]))
        with np.errstate(over="ignore", divide="ignore"):
            rest = -np.expm1(log_share)
            spread = Spread(hazard.variance[0] / rest / rest, lambda: np.ravel(hazard.freedom()))
            return log_share - np.log(rest), spread


def fit_tail(
    sample: Sample, above: Problem, below: tuple[Sample, Ranked], threshold: float, covariance: str
) -> TailFit:
    """The rows `above` and `below` the threshold are labelled by their place in `sample`."""
    excess = above.fit(covariance)
    typical = excess.law(excess.center[None])
    mean = float(np.ravel(typical.mean())[0])
    body, influence = fit_body(*below, threshold, mean, covariance, above.features)
    if above.period and threshold > 0:
        # Frames see the survival averaged over a frame; take the tail's first frame out.
        seen = mean * -np.expm1(np.ravel(typical.residual_logsf(above.period))[0]) / above.period
        levels = body.log_survival.copy()
        levels[-1] = min(levels[-1] - np.log(seen), levels[-2])
        body = replace(body, log_survival=levels)
    cross = None
    if influence is not None and excess.errors is not None:
        cross = _cross(sample, above, excess, below[0].labels, influence)
    keep = len(above.sample) <= _MAX_KEPT and "shape" in excess.estimates.names
    rows = Excesses.of(above.sample, above.period) if keep else None
    return TailFit(threshold, excess, body, scoring_joints(sample, ~sample.ageless), cross, rows)


def _cross(sample: Sample, above: Problem, excess: FamilyFit, rows: Array, body: Array) -> Array:
    assert excess.errors is not None
    errors, blocks = excess.errors, find_blocks(sample)
    inverse = errors.covariance if errors.observed is None else errors.observed
    moves = []
    for place, influence in (
        (rows, body),
        (above.sample.labels, inverse @ above.regression.scores(excess.point)),
    ):
        spread = np.zeros((len(influence), len(sample)))
        spread[:, place] = influence
        totals = blocks.totals(spread) * np.sqrt(blocks.copies)
        moves.append(totals / np.maximum(np.linalg.norm(totals, axis=1, keepdims=True), 1e-300))
    return moves[0] @ moves[1].T * np.sqrt(errors.covariance.diagonal())
