"""The likelihood of the moves out of one state, given the fit of its durations.

A row that moved to j adds the log of the average of p_j over what its length may have been; see
`curve` and `lengths`. With each node's posterior probability s and its g = (e_j - p) x', a row has

    the score     U = sum(s * g)
    the Hessian   sum(s * (g g' - (diag(p) - p p') x x')) - U U'

The intercepts have no prior, so the fitted moves add up to those seen, however rare. A normal prior
shrinks p toward a constant, and steadies the odds ratios, which strata share. It treats all
destinations alike, so the choice of a reference changes no probability.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sklearn_window._engine.clusters import effective_count, in_batches
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.design import gram
from sklearn_window._engine.families.epochs import epoch_of
from sklearn_window._engine.families.model import check_convergence
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.model import Diagnosis, Likelihood, Model, Part
from sklearn_window._engine.multistate.curve import (
    HELD,
    N_OWN,
    MoveCurve,
    Visits,
    center_and_spread,
    mean_over_nodes,
)
from sklearn_window._engine.multistate.lengths import rows_of
from sklearn_window._engine.multistate.result import by_curve
from sklearn_window._engine.newton import Evaluation, Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._lattice import distinct
from sklearn_window.exceptions import NoEstimateError

# The prior standard deviations of the polynomials' coefficients. The first lets the odds of two
# moves change by a factor of 30 between the outer deciles of the length, at one standard deviation.
_PRIOR_SD = np.array([np.inf, 2.0, 1.0, 0.7, 0.5])
# The prior on the odds ratios has the information of one row with even odds.
_ONE_ROW = 0.25
_MANY_ROWS = 1000  # From here on a standard error's fourth digit is not worth another step.


class OddsRatios(NamedTuple):
    """What `params_` shows of the moves."""

    estimates: Estimates
    jacobian: Array


@dataclass(frozen=True)
class MoveModel(Model):
    """A point holds each stratum's own coefficients, and then the log odds ratios."""

    curves: list[MoveCurve]
    ratios: list[str]  # The names of the odds ratios.
    spread: Array  # Of the covariate of each.

    @property
    def size(self) -> int:
        own = sum((len(curve.destinations) - 1) * N_OWN for curve in self.curves)
        return own + len(self.ratios)

    def diagnose(self, likelihood: "Moves", maximum: Maximum) -> Diagnosis:
        check_convergence(maximum, likelihood.names)
        return Diagnosis(maximum)

    def report(self, likelihood: "Moves", diagnosis: Diagnosis, vcov: Covariance) -> OddsRatios:
        jacobian = np.eye(self.size)[self.size - len(self.ratios) :] / self.spread[:, None]
        links, values = ["identity"] * len(self.ratios), jacobian @ diagnosis.maximum.point
        return OddsRatios(Estimates(self.ratios, links, values, vcov.through(jacobian)), jacobian)


def _reference(totals: Array) -> int:
    """The first destination with half of an even share. The commonest would often change between
    resamples, and the parameters' names with it.
    """
    return int(np.argmax(totals >= totals.sum() / np.count_nonzero(totals) / 2))


def move_model(
    durations: Any, parts: Sequence[Part], rows: Sample, states: Sequence[str], only: int | None
) -> MoveModel:
    """For the `rows` whose next state is known. `only` is the other state, if there is but one."""

    def totals_of(own: Sample) -> Array:
        totals = np.bincount(np.asarray(own.cause), own.weight, len(states))
        return totals if only is None else np.eye(len(states))[only]

    by_part = {code: rows.take(own) for code, own, _ in by_curve(durations, rows.X, len(rows))}
    for code, part in enumerate(parts):
        if only is None and code not in by_part:
            raise NoEstimateError(
                f"No row{f' in the stratum {part.label!r}' * bool(part.label)} is known to be "
                "followed by another state. The table needs the rows of all states, each starting "
                "where the one before it stops, or else the next states in the column 'cause'."
            )
    samples = [by_part.get(code, rows.take(slice(0))) for code in range(len(parts))]
    model, totals = parts[0].objective.model, totals_of(rows)
    reference, names = _reference(totals), model.effects.names
    others = [j for j in np.flatnonzero(totals).tolist() if j != reference]
    first = sum((np.count_nonzero(totals_of(own)) - 1) * N_OWN for own in samples)
    shared = np.full((len(states), len(names)), HELD)
    shared[others] = first + np.arange(shared[others].size).reshape(len(others), len(names))
    curves, first = [], 0
    for leaf, own in zip(durations.leaves, samples, strict=True):
        seen = np.flatnonzero(totals_of(own))
        places = np.full((len(seen), N_OWN), HELD)
        is_free = seen != np.argmax(totals_of(own))
        places[is_free] = first + np.arange(places[is_free].size).reshape(-1, N_OWN)
        first += places[is_free].size
        survey = np.ones(len(own)) if own.survey is None else own.survey
        curves.append(
            MoveCurve(
                seen,
                np.hstack([places, shared[seen]]),
                *center_and_spread(leaf, model.sampling.period),
                rescales=model.ratio == "time ratio",
                n_moves=effective_count(survey, own.frequency) if only is None else np.inf,
            )
        )
    ratios = [f"to {states[j]} vs {states[reference]}:{name}" for j in others for name in names]
    return MoveModel(curves, ratios, np.tile(durations.leaves[0].spread, len(others)))


class _Block(NamedTuple):
    """Distinct rows of one stratum, each of which stands for some of `rows`."""

    code: int
    curve: MoveCurve
    visits: Visits
    chosen: Array  # Destinations x 1 x rows: 1 for the move that was made.
    weight: Array
    rows: Array
    slot: Array  # Of each of `rows`.

    def at(self, point: Array) -> tuple[Array, Array, Array]:
        """The probabilities p, the rows' likelihoods, and the nodes' posterior probabilities."""
        p = self.curve.probabilities(point, self.visits)
        joint = (p * self.chosen).sum(axis=0) * self.visits.weights[:, None]
        likelihood = joint.sum(axis=0)
        return p, likelihood, joint / likelihood

    def scores(self, p: Array, posterior: Array) -> Array:
        """Destinations x features x rows."""
        residuals = (self.chosen - p) * posterior
        return np.asarray(np.einsum("kqn,fqn->kfn", residuals, self.visits.features))


def _outer(by_destination: Array, features: Array) -> Array:
    """Coefficients x cells."""
    return (by_destination[:, None] * features).reshape(len(by_destination) * len(features), -1)


class Moves(Likelihood):
    """`objective` is one of the durations', for its covariates."""

    model: MoveModel

    def __init__(
        self, model: MoveModel, durations: Any, objective: Objective, sample: Sample
    ) -> None:
        self.model, self.durations, self.objective, self.sample = (
            model,
            durations,
            objective,
            sample,
        )
        self.lower, self.upper = np.full((2, model.size), [[-np.inf], [np.inf]])

    @cached_property
    def blocks(self) -> list[_Block]:
        with np.errstate(all="ignore"):
            return list(self._blocks())

    def _blocks(self) -> Iterator[_Block]:
        sampling = self.objective.model.sampling
        for code, rows, X in by_curve(self.durations, self.sample.X, len(self.sample)):
            curve, own = self.model.curves[code], self.sample.take(rows)
            low, high = curve.ranges(own, sampling.period, epoch_of(sampling))
            cause, first = np.asarray(own.cause), np.arange(len(rows))
            slot = first
            if sampling.period or X is None:  # Otherwise few rows are equal.
                first, slot = distinct([low, high, cause, *(() if X is None else X.T)], len(rows))
            weight, leaf = np.bincount(slot, own.weight), self.durations.leaves[code]
            for slots, visits in curve.in_blocks(
                leaf, rows_of(X, first), low[first], high[first], derive=True
            ):
                place = np.full(len(first), -1)
                place[slots] = np.arange(len(slots))
                held = place[slot] >= 0
                chosen = 1.0 * (curve.destinations[:, None, None] == cause[first[slots]])
                yield _Block(
                    code, curve, visits, chosen, weight[slots], rows[held], place[slot[held]]
                )

    @property
    def names(self) -> list[str]:
        n_own = self.model.size - len(self.model.ratios)
        return [f"move_{j + 1}" for j in range(n_own)] + self.model.ratios

    @property
    def parts(self) -> list[Part]:
        return []

    @property
    def size(self) -> float:
        return float(self.sample.weight.sum())

    @cached_property
    def penalty(self) -> Array:
        """It is on each coefficient's difference from its mean over the destinations."""
        size, n_shared = self.model.size, len(self.model.ratios)
        penalty = np.zeros((size + 1, size + 1))
        for curve in self.model.curves:
            count, places = len(curve.destinations), curve.places[:, :N_OWN].ravel()
            prior = np.kron(np.eye(count) - 1 / count, np.diag(_PRIOR_SD**-2))
            penalty[np.ix_(places, places)] = prior
        if n_shared:
            correlation, alpha = (
                self.objective.design.correlation,
                self.objective.model.effects.alpha,
            )
            prior = _ONE_ROW * correlation + alpha * self.size * np.eye(len(correlation))
            count, shared = n_shared // len(correlation), slice(size - n_shared, size)
            penalty[shared, shared] = np.kron(np.eye(count) - 1 / (count + 1), prior)
        return penalty[:-1, :-1]

    def start(self) -> Array:
        """The proportions that were seen."""
        start = np.zeros(self.model.size + 1)
        for code, curve in enumerate(self.model.curves):
            totals = sum(
                each.chosen[:, 0] @ each.weight for each in self.blocks if each.code == code
            )
            start[curve.places[:, 0]] = np.log(totals / np.max(totals))
        return start[:-1]

    def solve(self) -> Maximum:
        """The last step, which is still taken, leaves an error of the tolerance squared."""
        return self.maximize(self.start(), 1e-3 if len(self.sample) > _MANY_ROWS else 1e-6)

    def log_likelihood(self, point: Array) -> Evaluation:
        size = len(point)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size + 1, size + 1))
        for block in self.blocks:
            (p, likelihood, posterior), x = block.at(point), block.visits.features
            scores, places = block.scores(p, posterior), block.curve.places
            value += float(block.weight @ np.log(likelihood))
            gradient += block.curve.in_point(scores @ block.weight, size)
            weight, px = (posterior * block.weight).ravel(), _outer(p, x)
            weighted = px * weight
            own, diagonal = weighted @ px.T, weighted @ x.reshape(len(x), -1).T
            for first in range(0, len(own), len(x)):
                some = slice(first, first + len(x))
                own[some, some] -= diagonal[some]
            if len(posterior) > 1:
                g, U = _outer(block.chosen - p, x), scores.reshape(places.size, -1)
                own += gram(g.T, weight, g.T) - gram(U.T, block.weight, U.T)
            hessian[np.ix_(places.ravel(), places.ravel())] += own
        return value, gradient, hessian[:-1, :-1]

    def cross_derivatives(self, point: Array, parts: Sequence[Part], n_durations: int) -> Array:
        """Of the gradient in the durations' parameters, which act by moving the nodes."""
        cross = np.zeros((len(point), n_durations))
        for block in self.blocks:
            (p, _, posterior), (x, slopes, _, moved) = block.at(point), block.visits
            log_slopes, residuals = block.curve.log_slopes(point, block.visits, p), block.chosen - p
            own_slope = (log_slopes * block.chosen).sum(axis=0)
            change = (residuals * own_slope - p * log_slopes)[:, None] * x
            change[:, :N_OWN] += residuals[:, None] * slopes
            change -= block.scores(p, posterior)[:, :, None] * own_slope
            total = np.tensordot(change * (posterior * block.weight), moved, 2)
            cross[:, parts[block.code].places] += block.curve.in_point(total, len(point))
        return cross

    def contributions(self, point: Array) -> "MoveDerivatives":
        size, most = len(point), max(len(curve.destinations) for curve in self.model.curves)
        scores, roots = np.zeros((size, len(self.sample))), np.zeros((len(self.sample), most, size))
        for block in self.blocks:
            (p, _, posterior), curve, weights = block.at(point), block.curve, block.visits.weights
            scores[:, block.rows] = curve.in_point(block.scores(p, posterior), size)[:, block.slot]
            p, x = mean_over_nodes(p, weights), mean_over_nodes(block.visits.features, weights)
            residuals = (np.eye(len(p))[:, :, None] - p[:, None]) * np.sqrt(p)
            own = curve.in_point(residuals[:, None] * x[:, None], size)
            roots[block.rows, : len(p)] = own.T[block.slot]
        return MoveDerivatives(scores, roots)


class MoveDerivatives(NamedTuple):
    """A row's curvature is the one that it could expect at its average length, `root.T @ root`."""

    by_row: Array  # The scores.
    roots: Array  # Rows x destinations x parameters.

    def typical(self, weight: Array) -> Self:
        return self

    def scores(self) -> Array:
        return self.by_row

    def leverages(self, inverse: Array) -> Array:
        flat = self.roots.reshape(-1, len(inverse))
        return np.asarray(((flat @ inverse) * flat).reshape(len(self.roots), -1).sum(axis=1))

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        _, count, size = self.roots.shape
        summed = np.zeros((n_groups, size, size))
        for members, batch, own in in_batches(rows, weight, group, n_groups, 10_000):
            roots = self.roots[batch].reshape(len(members), -1, size)
            summed[members] += gram(roots, own.repeat(count, axis=1), roots)
        return summed
