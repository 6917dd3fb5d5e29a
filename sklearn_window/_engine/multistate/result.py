"""A fitted process of several states, and the fit of each state with the moves out of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from sklearn_window._engine.confidence import Estimates, margin_of_error
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.delta import DeltaMethod, Linearized, Quantity
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.multistate.counts import Counted
from sklearn_window._engine.multistate.curve import REPORTED_NODES, MoveCurve, mean_over_nodes
from sklearn_window._engine.multistate.lengths import (
    lengths_between,
    log_survival_at,
    rows_of,
)
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.strata.result import StratifiedFit
from sklearn_window._engine.strata.rows import UNSEEN, by_stratum, covariates_of
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._rounded import whole_epochs
from sklearn_window.distributions._terms import Term


def by_curve(
    durations: Any, X: Array | None, count: int
) -> Iterator[tuple[int, Array, Array | None]]:
    """For `count` cells: each stratum's code, its cells, and their covariates without the code."""
    if not isinstance(durations, StratifiedFit):
        yield from [(0, np.arange(count), X)] * bool(count)
        return
    assert X is not None
    for code, rows in by_stratum(X):
        yield code, np.arange(count) if len(X) == 1 else rows, covariates_of(X[rows])


class MovedTo(NamedTuple):
    """The quantity log P(a visit has ended by a time, and led to `state`).

    The curves of the durations do not give it, so only a `StateFit` can linearise it.
    """

    state: int

    def __call__(self, curves: Curves, times: Array) -> Term:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class StateFit(DeltaMethod, Result):
    """Its point is that of `durations`, followed by `moves`."""

    durations: Any  # The fit of the state's own model.
    curves: list[MoveCurve]  # By stratum.
    moves: Array
    n_states: int
    period: float | None  # Of the frames or epochs.
    epoch: float | None  # The same, if the fit describes whole epochs.
    vcov: Covariance | None = None

    @property
    def point(self) -> Array:
        return np.append(self.durations.point, self.moves)

    @property
    def leaves(self) -> list[FamilyFit]:
        leaves: list[FamilyFit] = self.durations.leaves
        return leaves

    def distribution(self, X: Array | None, shift: Values = 0.0) -> Distribution:
        dist: Distribution = self.durations.distribution(X, shift)
        return dist

    def sampling(self, sampling: SamplingModel) -> SamplingModel:
        return sampling

    def at_zero(self) -> Array | None:
        rows: Array | None = self.durations.at_zero()
        return rows

    def leaf_at(self, X: Array | None) -> Any:
        return self.durations.leaf_at(X)

    def at_core(self, leaf: FamilyFit, core: Array) -> FamilyFit:
        return leaf.at_core(leaf, core)

    def linearized(
        self,
        X: Array | None,
        quantity: Quantity,
        at: Array,
        shift: Values = 0.0,
        derive: bool = True,
    ) -> Linearized:
        if isinstance(quantity, MovedTo):
            value, gradient = self.log_incidences(X, at, derive)
            return Linearized(value[quantity.state], gradient[quantity.state], np.zeros(len(at)))
        own: Linearized = self.durations.linearized(X, quantity, at, shift, derive)
        return own._replace(gradient=np.pad(own.gradient, [(0, 0), (0, derive * len(self.moves))]))

    def log_incidences(self, X: Array | None, times: Array, derive: bool) -> tuple[Array, Array]:
        """The log of the integral of f p_j up to each time, as states x cells; and its gradient."""
        times = whole_epochs(times, self.epoch) if self.epoch else times
        n_durations = len(self.durations.point)
        value = np.full((self.n_states, len(times)), -np.inf)
        gradient = np.zeros((*value.shape, derive * len(self.point)))
        places = getattr(self.durations, "places", [np.arange(n_durations)])
        for code, cells, covariates in by_curve(self.durations, X, len(times)):
            if code == UNSEEN:
                value[:, cells] = np.nan
                continue
            seen, order = self.curves[code].destinations, places[code]
            order = np.append(order, np.arange(n_durations, len(self.point)))
            for chunk in chunks(len(cells), REPORTED_NODES * len(self.point)):
                own = cells[chunk]
                part = self._in_stratum(code, rows_of(covariates, chunk), times[own], derive)
                value[np.ix_(seen, own)] = part[0]
                if derive:
                    gradient[np.ix_(seen, own, order)] = part[1]
        gradient[value == -np.inf] = 0.0
        return value, gradient

    def _in_stratum(
        self, code: int, X: Array | None, times: Array, derive: bool
    ) -> tuple[Array, Array]:
        """The integral is P(ended) times the average of p_j over the lengths up to the time."""
        leaf, curve = self.leaves[code], self.curves[code]
        lengths = lengths_between(leaf, X, np.zeros(len(times)), times, REPORTED_NODES, derive)
        visits, survival = curve.visits(leaf, X, lengths), log_survival_at(leaf, X, times, derive)
        p = curve.probabilities(self.moves, visits)
        average = mean_over_nodes(p, visits.weights)
        average /= average.sum(axis=0)  # So that a certain move has exactly 1.
        value = np.where(times > 0, np.log(-np.expm1(survival.value) * average), -np.inf)
        if not derive:
            return value, np.empty(0)
        share = p * visits.weights[:, None] / average[:, None]
        slopes = share * curve.log_slopes(self.moves, visits, p)
        in_durations = np.einsum("jqn,qnp->jnp", slopes, visits.gradient)
        in_durations -= survival.gradient / np.expm1(-survival.value)[:, None]
        residuals = (np.eye(len(p))[:, :, None, None] - p[:, None]) * share
        in_moves = np.einsum("kjqn,fqn->kfjn", residuals, visits.features)
        in_moves = np.moveaxis(curve.in_point(in_moves, len(self.moves)), 0, -1)
        return value, np.concatenate([in_durations, in_moves], axis=-1)

    def move_probabilities(self, X: Array | None) -> Array:
        """States x rows of `X`."""
        X = self.at_zero() if X is None else X
        with np.errstate(all="ignore"):
            ever = np.full(1 if X is None else len(X), np.inf)
            return np.exp(self.log_incidences(X, ever, False)[0])

    def incidence_limits(self, X: Array | None, times: Array, confidence: float) -> Array:
        """The estimate, the lower and the upper limit, as 3 x states x times x rows of `X`.

        They are symmetric in the logit. A move that was never seen has the upper limit of Clopper
        and Pearson for a count of zero, by which the only move that was seen may fall short.
        """
        X = self.at_zero() if X is None else X
        n_rows = 1 if X is None else len(X)
        cells = rows_of(X, np.tile(np.arange(n_rows), len(times)))
        at = times.repeat(n_rows).astype(float)
        value, gradient = self.log_incidences(cells, at, True)
        estimate = np.minimum(np.exp(value), 1.0)
        margin = margin_of_error(self.variance_of(gradient), confidence) / (1 - estimate)
        lower, upper = 1 / (1 + np.exp([margin, -margin] - logit(estimate)))
        is_certain = (estimate == 0) | (estimate > 1 - 1e-12)
        lower, upper = np.where(is_certain, estimate, [lower, upper])
        for code, own, _ in by_curve(self.durations, cells, len(at)):
            if code != UNSEEN:
                seen, count = self.curves[code].destinations, self.curves[code].n_moves
                missed = 1 - ((1 - confidence) / 2) ** (1 / count)
                unseen = np.setdiff1d(np.arange(self.n_states), seen)
                upper[np.ix_(unseen, own)] = missed * (at[own] > 0)
                lower[np.ix_(seen, own)] *= 1 - missed * (len(seen) == 1)
        return np.reshape([estimate, lower, upper], (3, self.n_states, len(times), n_rows))

    def next_states(self, sample: Sample) -> Array:
        """The probability of each next state, as states x rows, given how long each row lasted.

        A stratum that was not fitted could be any of those that were.
        """
        probabilities = np.zeros((self.n_states, len(sample)))
        for code, rows, X in by_curve(self.durations, sample.X, len(sample)):
            for each, share in enumerate(self.durations.shares) if code == UNSEEN else [(code, 1)]:
                curve, leaf = self.curves[each], self.leaves[each]
                low, high = curve.ranges(sample.take(rows), self.period, self.epoch)
                for own, visits in curve.in_blocks(leaf, X, low, high, derive=False):
                    p = mean_over_nodes(curve.probabilities(self.moves, visits), visits.weights)
                    probabilities[np.ix_(curve.destinations, rows[own])] += share * p
        return probabilities


@dataclass(frozen=True, eq=False)
class MultiStateFit(Result):
    members: list[StateFit]
    places: list[Array]  # Of each member's point within `point`.
    point: Array
    vcov: Covariance
    estimates: Estimates
    jacobian: Array
    counted: Counted | None = None  # Of all rows, also those that the likelihood leaves out.

    @property
    def leaves(self) -> list[FamilyFit]:
        return [leaf for member in self.members for leaf in member.leaves]

    def leaf_at(self, X: Array | None) -> Any:
        raise ValueError("Each state has its own quantiles. Use state= to name one.")

    def transition_matrices(self, X: Array | None) -> Array:
        """Rows of `X` x from x to."""
        return np.array([member.move_probabilities(X) for member in self.members]).transpose(
            2, 0, 1
        )

    def steady_shares(self, X: Array | None) -> Array:
        """The long-run share of time in each state, as rows of `X` x states.

        The visits to the states are in the proportions v = v @ P, and each lasts its mean.
        """
        count, matrices = len(self.members), self.transition_matrices(X)
        equations = np.pad(matrices - np.eye(count), [(0, 0), (0, 0), (0, 1)], constant_values=1)
        visits = np.maximum(np.linalg.pinv(np.nan_to_num(equations))[:, -1], 0.0)
        time = visits * np.array([member.distribution(X).mean() for member in self.members]).T
        return np.asarray(time / time.sum(axis=1, keepdims=True))
