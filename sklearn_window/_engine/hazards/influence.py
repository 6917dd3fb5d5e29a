"""What each row, or group of rows, adds to a partial likelihood's gradient and curvature."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from sklearn_window._engine.hazards.coverage import remaining
from sklearn_window._engine.hazards.risk_sets import RiskSets, within
from sklearn_window._helpers.typing import Array

# For a group with more than this proportion of the information, the risk sets are recomputed.
_HEAVY = 0.25
_PIECE = 4096


class CoxDerivatives:
    """The `Contributions` of the rows to a robust covariance, for all parameters."""

    def __init__(self, sets: RiskSets) -> None:
        self.sets = sets

    def scores(self) -> Array:
        """Score residuals per unit of weight, as parameters x rows, under the same tie rule."""
        return self._scores

    @cached_property
    def _scores(self) -> Array:
        sets, rows = self.sets, self.sets.rows
        q0, q1, q2 = sets.squares
        pull = sets.blend(q0, q1)
        parts = [
            changes @ remaining(within(pull, present))
            for changes, (_, present) in zip(sets.changes, sets.tiers, strict=True)
        ]
        scores = sum(parts[1:], parts[0])
        scores[:, : rows.n_bins] -= sets.expected
        scores[rows.event_rows, rows.event_bins] += sets.event_weight
        residual = np.bincount(rows.event_rows, sets.event_weight, len(rows.Z)) - sets.row_expected
        scores[:, rows.n_bins :] += rows.Z * residual[:, None]
        fraction = rows.event_weight / rows.events[rows.event_periods]
        self._take_from_events(scores, fraction, sets.blend(*sets.hazards))
        if len(rows.tied):
            self._take_from_events(scores, sets.event_risk, sets.blend(q1, q2))
        if np.any(rows.weight != 1):
            scores /= rows.weight[:, None]
        return scores.T

    def _take_from_events(self, scores: Array, factor: Array, by_period: Array) -> None:
        rows = self.sets.rows
        for first in range(0, len(factor), _PIECE):
            own = slice(first, first + _PIECE)
            part = by_period.take(rows.event_periods[own], axis=0) * factor[own, None]
            scores[rows.event_rows[own]] -= part

    def leverages(self, inverse: Array) -> Array:
        """Roughly each row's proportion of the information, as if the risk sets did not change.

        Of the bins only the largest proportion counts, since each bin is an effect of its own.
        """
        shares = self.shares(inverse)
        return shares[:-1].max(axis=0) + shares[-1]

    def shares(self, inverse: Array) -> Array:
        """The same for each bin apart, and then for all slopes together, as effects x rows."""
        sets, rows, bins = self.sets, self.sets.rows, self.sets.rows.n_bins
        shares = np.zeros((bins + 1, len(rows.Z)))
        if bins > 1:
            apart = np.eye(bins) - rows.bin_events / rows.size
            variance = ((apart @ inverse[:bins, :bins]) * apart).sum(axis=1)
            np.multiply(sets.expected.T, variance[:, None], out=shares[:-1])
        if rows.Z.shape[1]:
            mean, slopes = rows.observed[bins:] / rows.size, inverse[bins:, bins:]
            turned = rows.Z @ slopes
            distance = np.einsum("ij,ij->i", turned, rows.Z) + mean @ slopes @ mean
            shares[-1] = sets.row_expected * (distance - 2 * (turned @ mean))
        shares /= rows.weight
        return shares

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        """The information that is lost with each group, as groups x parameters x parameters."""
        sets, likelihood = self.sets, self.sets.rows
        fraction = weight / likelihood.weight[rows]
        found = self.allotted(rows, fraction, group, n_groups)
        for heavy in find_heavy(found, -sets.hessian):
            kept = np.ones(len(likelihood.Z))
            kept[rows[group == heavy]] -= fraction[group == heavy]
            rest = RiskSets(likelihood.changed(kept=kept), sets.point, sets.offset)
            found[heavy] = rest.hessian - sets.hessian
        return found

    def allotted(self, rows: Array, fraction: Array, group: Array, n_groups: int) -> Array:
        """By group, the squares of the regressors about the risk sets' means, by expected events.

        Without ties these add up to the information. `fraction` is the part of each row to count.
        """
        sets, coverage, Z = self.sets, self.sets.rows.coverage, self.sets.rows.Z[rows]
        bins, size, hazard = coverage.n_bins, len(sets.point), sets.hazards[0]
        pull = sets.blend(*sets.squares[:2])
        mean = pull / np.where(hazard > 0, hazard, 1.0)[:, None]
        # A tied event is spared a part of its period. Here that is spread over its whole row.
        whole = coverage.over_periods(hazard)[rows] * sets.psi * sets.risk[rows, None]
        total = whole.sum(axis=1)
        fraction = fraction * sets.row_expected[rows] / np.where(total > 0, total, np.inf)
        expected, total = whole * fraction[:, None], total * fraction
        factor, owner = np.zeros(coverage.n_rows), np.zeros(coverage.n_rows, np.intp)
        factor[rows], owner[rows] = fraction * sets.risk[rows], group
        changes = coverage.changes(sets.psi, factor)
        later, ends = remaining(pull), np.flatnonzero(changes.data)
        data, owner, period = (
            changes.data[ends],
            coverage.by_end(owner)[ends],
            coverage.period[ends],
        )
        by_group = coo_array((data, (owner, period)), shape=(n_groups, len(later)))
        places = owner * bins + coverage.bin[ends], period
        by_bin = coo_array((data, places), shape=(n_groups * bins, len(later)))
        members = csr_array((np.ones(len(rows)), (group, np.arange(len(rows)))), (n_groups, len(Z)))
        half = np.zeros((n_groups, size, size))  # The result is this plus its transpose.
        half[:, :bins] = -(by_bin @ later).reshape(n_groups, bins, size)
        half[:, range(bins), range(bins)] += members @ expected / 2
        if Z.shape[1]:
            own = np.hstack([expected, Z * total[:, None] / 2]) - (changes @ later)[rows]
            for j, column in enumerate(Z.T):
                half[:, bins + j] = members @ (own * column[:, None])
        for j in range(size):
            triangle = by_group @ remaining(pull[:, j:] * mean[:, j, None])
            triangle[:, 0] /= 2
            half[:, j, j:] += triangle
        return half + np.swapaxes(half, 1, 2)


def find_heavy(curvatures: Array, information: Array) -> Array:
    """The groups that hold a large proportion of the information in some direction."""
    strengths, axes = np.linalg.eigh(information)
    seen = strengths > 1e-10 * strengths[-1]
    root = axes[:, seen] / np.sqrt(strengths[seen])
    shares = np.nan_to_num(root.T @ curvatures @ root)
    large = np.flatnonzero((shares**2).sum(axis=(1, 2)) > _HEAVY**2)
    largest = np.linalg.eigvalsh(shares[large]).max(axis=1, initial=0.0)
    order = np.argsort(-largest)[: int(len(information) / _HEAVY)]
    return large[order[largest[order] > _HEAVY]]
