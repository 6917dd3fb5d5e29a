"""What the covariance needs of a spline's rows, without a Hessian for each of them."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.covariance import quadratic
from sklearn_window._engine.families.row_derivatives import RowDerivatives
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import array_length, hessian_pairs

if TYPE_CHECKING:
    from sklearn_window._engine.families.objective import Objective

# Summing a cluster's Hessian has a fixed cost, that of forming the Hessians of this many rows.
_LARGE = 500


class SummedDerivatives:
    """The rows' scores, with their curvatures worked out only for the clusters that matter."""

    def __init__(self, objective: "Objective", point: Array) -> None:
        self.objective, self.point = objective, point

    def scores(self) -> Array:
        return self.objective.row_scores(self.point).scores()

    def cluster_scores(self, clusters: Clusters) -> Array:
        totals = np.zeros((len(self.point), len(clusters.copies)))
        for members, rows, own in clusters.chunks():
            totals[:, members] = self.objective.row_scores(self.point, rows).cluster_scores(own)
        return totals

    @cached_property
    def _average(self) -> RowDerivatives:
        with np.errstate(all="ignore"):
            return average_curvature(self.objective, self.objective.log_likelihood(self.point)[2])

    def typical(self, weight: Array) -> RowDerivatives:
        """`weight` is the objective's own."""
        return self._average

    def leverages(self, inverse: Array) -> Array:
        return design_leverages(self.objective)

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        """Rows get the average if their terms are integrals, which take a millisecond each."""
        objective, size = self.objective, len(self.point)
        if objective.is_rough:
            return self._average.curvatures(rows, weight, group, n_groups)
        summed, order = np.zeros((n_groups, size, size)), np.argsort(group, kind="stable")
        if len(rows) > _LARGE * n_groups:
            pieces = np.split(order, np.searchsorted(group[order], np.arange(1, n_groups)))
            return np.array([self._summed(rows[own], weight[own]) for own in pieces])
        for chunk in chunks(len(order), array_length(objective.layout.n_values)):
            own, held = order[chunk], group[order[chunk]]
            by_row = objective.take(rows[own]).by_row(self.point)
            count = held[-1] - held[0] + 1
            summed[held[0] : held[-1] + 1] += by_row.curvatures(
                np.arange(len(own)), weight[own], held - held[0], count
            )
        return summed

    def _summed(self, rows: Array, weight: Array) -> Array:
        whole = self.objective
        own = whole.of(
            whole.model, replace(whole.sample.take(rows), weight=weight), whole.design.take(rows)
        )
        with np.errstate(all="ignore"):
            return -own.log_likelihood(self.point)[2]


def average_curvature(objective: "Objective", hessian: Array) -> RowDerivatives:
    """Rows that all have the average of a log-likelihood's `hessian` in their values."""
    count, n_rows = objective.layout.n_values, len(objective.sample)
    mean = hessian[hessian_pairs(count)] / objective.size
    rows = objective.row_derivatives(np.broadcast_to(0.0, (count, n_rows)), objective.design.matrix)
    return replace(rows, second=np.broadcast_to(mean[:, None], (len(mean), n_rows)))


def design_leverages(objective: "Objective") -> Array:
    """On the level, the slope and the covariates' effects, as if all rows were equally informative.

    Some cluster always has a high leverage on the curvature in a tail, which says nothing of
    whether there are enough clusters.
    """
    design, leverages = objective.design, np.full(len(objective.sample), 2.0)
    if n_slopes := len(design.center):
        ridge = objective.model.effects.alpha * np.eye(n_slopes)
        spread = np.linalg.pinv(design.correlation + ridge, hermitian=True)
        for rows in chunks(len(leverages), n_slopes):
            leverages[rows] += quadratic(spread, np.asarray(design.matrix[rows]))
    return leverages / objective.size
