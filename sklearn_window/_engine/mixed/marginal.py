"""The likelihood of each subject's rows with its random effect integrated out.

A point is the inner model's, followed by `sd`; a subject's effect is `sd * z`. The likelihood is
even in `sd`, so zero is an ordinary point and needs no bound. A subject's score is the posterior
mean of its score given z, and its curvature is the posterior mean of its curvature given z, less
the posterior variance of that score.

Given z, `sd` is the slope of the covariate z. So each row is repeated for every node of the
quadrature, and the copies are summed as any rows are, with their posterior probabilities as
weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.covariance import Contributions
from sklearn_window._engine.design import Matrix, take_rows
from sklearn_window._engine.families.rows import RowGroup
from sklearn_window._engine.families.summed_derivatives import average_curvature
from sklearn_window._engine.families.sums import Predictor
from sklearn_window._engine.joint import JointDerivatives, Piece
from sklearn_window._engine.mixed.quadrature import RULES, Peaks, Rule, find_peaks
from sklearn_window._engine.mixed.subject_derivatives import SubjectDerivatives
from sklearn_window._engine.mixed.subjects import Subjects
from sklearn_window._engine.model import Likelihood, Model, Part
from sklearn_window._engine.newton import Evaluation
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import array_length, hessian_pairs
from sklearn_window.distributions._terms import Term

SD = "subject_sd"
_GREATEST_SD = 20.0  # Subjects would then differ by a factor of exp(20).
_CHUNK_ROWS = 5_000  # With seven nodes, a chunk's arrays still fit the processor's cache.


@dataclass(frozen=True)
class SubjectPosterior:
    """The posterior of each subject's z at one point. Axes: nodes, subjects and parameters."""

    z: Array
    probability: Array
    given: Array  # The scores given z.
    evaluation: Evaluation  # Of the marginal log-likelihood.
    expected: list[Array]  # By part: the posterior mean of its rows' summed Hessian given z.

    def mean(self, values: Array) -> Array:
        return np.einsum("ns,ns...->s...", self.probability, values)

    def deviations(self, subjects: Array | slice = slice(None)) -> Array:
        """Their sum of squares over the nodes is the posterior variance of a subject's score."""
        probability, given = self.probability[:, subjects, None], self.given[:, subjects]
        return (given - (probability * given).sum(axis=0)) * np.sqrt(probability)


class Block(NamedTuple):
    """Rows of one part that share a formula, within one chunk of subjects."""

    part: int
    group: RowGroup  # Its `rows` are those of the part.
    Z: Matrix
    subject: Array  # From the chunk's first.
    within: Array

    def repeated(self, count: int, n_subjects: int) -> "Block":
        """Once for each of `count` nodes. Each copy of a subject gets a number of its own."""
        copies = np.tile(np.arange(len(self.subject)), count)
        subject = (n_subjects * np.arange(count)[:, None] + self.subject).ravel()
        Z = take_rows(self.Z, copies)
        return Block(self.part, self.group.take(copies), Z, subject, self.within[copies])


class Marginal(Likelihood):
    """The nodes stay where `adapt` last put them."""

    def __init__(self, model: Model, inner: Likelihood) -> None:
        self.model, self.inner, self.sample = model, inner, inner.sample
        self.subjects = Subjects.of(inner.sample)
        self.peaks = Peaks(np.zeros(len(self.subjects)), np.ones(len(self.subjects)))
        self.lower = np.append(inner.lower, -_GREATEST_SD)
        self.upper = np.append(inner.upper, _GREATEST_SD)
        self.at_maximum: SubjectPosterior | None = None
        self.pooled_value = np.nan  # The maximum without a random effect.

    @property
    def names(self) -> list[str]:
        return [*self.inner.names, SD]

    @cached_property
    def parts(self) -> list[Part]:
        return self.inner.parts

    @cached_property
    def penalty(self) -> Array:
        return np.pad(self.inner.penalty, (0, 1))

    @cached_property
    def locations(self) -> Array:
        """How a random effect of 1 moves the inner model's point."""
        moves = np.zeros(len(self.lower) - 1)
        for objective, _, places, _ in self.parts:
            moves[places[list(objective.family._locations)]] = 1.0
        return moves

    def clusters(self) -> Clusters:
        return self.subjects.clusters(self.sample)

    def scores_times(self, steps: Array, point: Array) -> tuple[Array, Array]:
        """A subject's score is put on its first row."""
        posterior, first = self.posterior_at_maximum(point), self.subjects.first_row
        return first, steps @ posterior.mean(posterior.given).T / self.subjects.within[first]

    def profile_range(self, fit: Any) -> tuple[Array, Array, Array]:
        # The likelihood is even in sd, so a search that began at exactly zero would stay there.
        point = np.append(fit.typical.point, max(fit.sd, 1e-4 * fit.grain))
        return point, np.append(self.inner.lower, 0.0), self.upper

    def log_likelihood(self, point: Array) -> Evaluation:
        self.adapt(point)
        return self.posterior(point, RULES[1]).evaluation

    @cached_property
    def chunks(self) -> list[tuple[slice, list[Block]]]:
        """Runs of whole subjects, with their rows."""
        subjects, count = self.subjects, len(self.sample)
        owner, position = np.empty(count, np.int16), np.empty(count, np.int32)
        for number, (objective, rows, *_) in enumerate(self.parts):
            owner[rows], position[rows] = number, np.arange(len(objective.sample))
        chunks = []
        for members, rows, own in subjects.as_clusters().chunks(_CHUNK_ROWS):
            blocks = []
            for number in np.unique(owner[rows]).tolist():
                held = np.flatnonzero(owner[rows] == number)
                places = position[rows][held]
                taken = self.parts[number].objective.take(places, collapse=False)
                for group, Z in zip(taken.rows.groups, taken.group_Z, strict=True):
                    chosen, group.rows = held[group.rows], places[group.rows]
                    blocks.append(Block(number, group, Z, own.codes[chosen], own.weight[chosen]))
            chunks.append((members, blocks))
        return chunks

    def _term(self, point: Array, block: Block, z: Array) -> Term:
        objective, _, places, _ = self.parts[block.part]
        own = point[places]
        sampling = objective.model.sampling.at(own[objective.layout.sampling])
        curves = objective.curves(own, block.Z, point[-1] * z[block.subject])
        return sampling.log_likelihood(block.group, curves)

    def profile(self, point: Array, z: Array) -> Array:
        """Each subject's log-likelihood given z, and two derivatives in its random effect."""
        totals = np.zeros((3, len(z)))
        for members, blocks in self.chunks:
            for block in blocks:
                moved = self.parts[block.part].objective.family._locations
                term, (rows, columns) = (
                    self._term(point, block, z[members]),
                    hessian_pairs(len(moved)),
                )
                first, second = np.split(term.by_cell(moved), [len(moved)])
                by_row = term.value, first.sum(axis=0), (2.0 - (rows == columns)) @ second
                for total, values in zip(totals[:, members], by_row, strict=True):
                    total += np.bincount(block.subject, values * block.within, len(total))
        return totals

    def adapt(self, point: Array) -> None:
        sd = point[-1] or 1e-300
        powers, start = sd ** np.arange(3)[:, None], np.clip(self.peaks.mode, -8, 8)
        with np.errstate(all="ignore"):
            longest = np.sign(sd) * min(1 / abs(sd), 8)
            self.peaks = find_peaks(lambda z: self.profile(point, z) * powers, start, longest)

    def _at_nodes(
        self, point: Array, blocks: list[Block], z: Array
    ) -> Iterator[tuple[Block, Term]]:
        for block in blocks:
            copies = block.repeated(*z.shape)
            yield copies, self._term(point, copies, z.ravel())

    def posterior(self, point: Array, rule: Rule) -> SubjectPosterior:
        z, logs = self.peaks.place(rule)
        given, values = np.zeros((*z.shape, len(point))), np.empty(z.shape[1])
        weight, sums = self.subjects.weight, [part.objective.sums(n_more=1) for part in self.parts]
        with np.errstate(all="ignore"):
            for members, blocks in self.chunks:
                own_z, own_logs, own_given = z[:, members], logs[:, members], given[:, members]
                terms = list(self._at_nodes(point, blocks, own_z))
                for block, term in terms:
                    objective, _, places, _ = self.parts[block.part]
                    copies = Clusters(
                        block.subject, block.within, np.ones(own_z.size), None, True, ""
                    )
                    first = term.by_cell(tuple(range(objective.layout.n_values)), second=False)
                    scores = objective.row_derivatives(first, block.Z).cluster_scores(copies)
                    own_logs += copies.totals(term.value).reshape(own_z.shape)
                    own_given[..., places] += scores.T.reshape(*own_z.shape, -1)
                own_given[..., -1] = own_z * (own_given[..., :-1] @ self.locations)
                lost = ~np.isfinite(own_logs + own_given.sum(axis=-1))
                own_logs[lost], own_given[lost] = -np.inf, 0.0
                values[members] = logsumexp(own_logs, axis=0)
                own_logs -= values[members]
                shares = (np.exp(own_logs) * weight[members]).ravel()
                for block, term in terms:
                    objective, by_cell = self.parts[block.part].objective, shares[block.subject]
                    effect, place = own_z.ravel()[block.subject, None], slice(-1, None)
                    predictors = objective.predictors(block.Z)
                    predictors += [Predictor(j, place, effect) for j in objective.family._locations]
                    term = term if by_cell.all() else term * (1.0 * (by_cell > 0))
                    sums[block.part].add(term, by_cell * block.within, predictors)
            expected, hessian = [each.evaluation()[2] for each in sums], np.zeros((len(point),) * 2)
            for part, own in zip(self.parts, expected, strict=True):
                hessian[np.ix_(*[np.append(part.places, -1)] * 2)] += own
            posterior = SubjectPosterior(z, np.exp(logs), given, (0.0, point, hessian), expected)
            for members, _ in self.chunks:
                apart = posterior.deviations(members) * np.sqrt(weight[members, None])
                hessian += np.tensordot(apart, apart, ((0, 1), (0, 1)))
            evaluation = float(weight @ values), weight @ posterior.mean(given), hessian
        return replace(posterior, evaluation=evaluation)

    def information(self, point: Array) -> Array:
        """Each subject's, on its own random effect."""
        with np.errstate(all="ignore"):
            return np.maximum(-self.profile(point, self.peaks.mode)[2], 1e-12)

    def posterior_at_maximum(self, point: Array) -> SubjectPosterior:
        """The search leaves it behind."""
        if self.at_maximum is None:
            self.adapt(point)
            self.at_maximum = self.posterior(point, RULES[1])
        return self.at_maximum

    def contributions(self, point: Array) -> Contributions:
        posterior, information = self.posterior_at_maximum(point), self.information(point)
        # Each subject's information on the mean of all subjects' effects.
        precision = information / (1 + point[-1] ** 2 * information)
        is_smooth = any(part.objective.family._has_knots for part in self.parts)
        if is_smooth:
            pairs = zip(self.parts, posterior.expected, strict=True)
            by_part = [average_curvature(part.objective, hessian) for part, hessian in pairs]
        else:
            by_part = self._row_curvatures(point, posterior)
        everyone = np.arange(len(self.sample))
        pieces = [
            Piece(own, everyone[p.rows], p.places)
            for own, p in zip(by_part, self.parts, strict=True)
        ]
        rows = JointDerivatives(pieces, len(everyone), len(point))
        return SubjectDerivatives(self, posterior, rows, point[-1], precision**2, is_smooth)

    def _row_curvatures(self, point: Array, posterior: SubjectPosterior) -> list[Any]:
        """By part: the posterior means of its rows' derivatives."""
        objectives = [part.objective for part in self.parts]
        derivs = [
            np.empty((array_length(o.layout.n_values) - 1, len(o.sample))) for o in objectives
        ]
        with np.errstate(all="ignore"):
            for members, blocks in self.chunks:
                z, probability = posterior.z[:, members], posterior.probability[:, members].ravel()
                for plain, (block, term) in zip(
                    blocks, self._at_nodes(point, blocks, z), strict=True
                ):
                    values = tuple(range(objectives[block.part].layout.n_values))
                    weighted = (term * probability[block.subject]).by_cell(values)
                    means = weighted.reshape(len(weighted), len(z), -1).sum(axis=1)
                    derivs[block.part][:, plain.group.rows] = means
        return [
            o.row_derivatives(own, o.design.matrix)
            for o, own in zip(objectives, derivs, strict=True)
        ]
