"""The subjects' scores and curvatures, which take the place of rows in a robust covariance."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._engine.families.summed_derivatives import design_leverages
from sklearn_window._engine.joint import JointDerivatives
from sklearn_window._helpers.typing import Array

if TYPE_CHECKING:
    from sklearn_window._engine.mixed.marginal import Marginal, SubjectPosterior


@dataclass(frozen=True)
class SubjectDerivatives:
    """`rows` holds the posterior means of the rows' curvatures.

    A subject's own curvature in `sd` swings with the square of its effect, and can exceed the
    total. So each gets its expected `proportion` of the total instead, as in Fisher's scoring.

    If `expected`, the rows have average curvatures, and the effect is integrated out as if the
    likelihood were normal. A spline's rows are always taken so.
    """

    marginal: "Marginal"
    posterior: "SubjectPosterior"
    rows: JointDerivatives
    sd: float
    proportion: Array
    expected: bool

    def typical(self, weight: Array) -> Self:
        subjects = self.marginal.subjects
        rows = self.rows.typical(subjects.within * weight[subjects.of_row])
        return replace(self, rows=rows, expected=True)

    def scores(self) -> Array:
        return self.posterior.mean(self.posterior.given).T

    def _of(self, chosen: Array) -> Array:
        """Minus the Hessians of some subjects."""
        subjects = self.marginal.subjects
        own = self.rows.curvatures(*subjects.as_clusters().rows_of(chosen), len(chosen))
        in_sd = -self.posterior.evaluation[2][-1]
        if self.expected:
            moves = self.sd * np.append(self.marginal.locations, 0.0)
            shared = own @ moves
            own -= shared[:, :, None] * shared[:, None] / (1 + shared @ moves)[:, None, None]
            in_sd = in_sd * (np.arange(len(in_sd)) == len(in_sd) - 1)
        else:
            apart = self.posterior.deviations(chosen).transpose(1, 0, 2)
            own -= apart.transpose(0, 2, 1) @ apart
        share = self.proportion[chosen] / (subjects.weight @ self.proportion)
        own[:, -1] = own[:, :, -1] = np.outer(share, in_sd)
        return own

    def leverages(self, inverse: Array) -> Array:
        marginal = self.marginal
        if not self.expected:
            return np.tensordot(self._of(np.arange(len(self.proportion))), inverse, 2)
        by_row = np.empty(len(marginal.sample))
        for objective, rows, *_ in marginal.parts:
            by_row[rows] = design_leverages(objective)
        share = self.proportion / (marginal.subjects.weight @ self.proportion)
        return marginal.subjects.totals(by_row) + share

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        own = self._of(rows)
        members = csr_array((weight, (group, np.arange(len(rows)))), (n_groups, len(own)))
        return np.reshape(members @ own.reshape(len(own), -1), (n_groups, *own.shape[1:]))
