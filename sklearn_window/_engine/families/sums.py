"""From the rows' terms to the gradient and the Hessian of their weighted sum.

A row's term has the gradient g and the Hessian H in the row's values. If value j is moved by the
slopes b as `z @ b`, then over the rows with the weights w

    gradient in b             = sum(w * z * g[j])
    Hessian in b and values   = sum(w * z * H[j, :])
    Hessian in b and other b' = sum(w * z * H[j, j'] * z')
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.design import Matrix, gram
from sklearn_window._engine.newton import Evaluation
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import array_length, hessian_places
from sklearn_window.distributions._terms import Term


class Predictor(NamedTuple):
    """The parameters at `place` add `Z @ parameters` to the value `owner`."""

    owner: int
    place: slice
    Z: Matrix


class Sums:
    """Adds up terms in `n_values` values, for a point of `size` parameters that begins with those.

    With `backward`, no row's Hessian is formed. That is many times as fast for a spline, whereas
    a few values are faster row by row, where sparse covariates stay sparse.
    """

    def __init__(self, n_values: int, size: int, backward: bool) -> None:
        self.n_values, self.backward, self.value = n_values, backward, 0.0
        self.in_values = np.zeros(array_length(n_values) - 1)
        self.gradient, self.hessian = np.zeros(size), np.zeros((size, size))
        self.second = hessian_places(n_values) - 1

    def add(self, term: Term, weight: Array, predictors: Sequence[Predictor]) -> None:
        self.value += float(term.value @ weight)
        if not predictors:
            self.in_values += term.summed(self.n_values, weight[None])[0]
            return
        moved, by_slope = tuple(range(self.n_values)), []
        if self.backward:
            moved = tuple(sorted({each.owner for each in predictors}))
            weights = [weight[None], *(np.asarray(each.Z).T * weight for each in predictors)]
            sums = term.summed(self.n_values, np.vstack(weights), moved)
            by_slope = np.split(sums, np.cumsum([len(each) for each in weights]))[1:]
            self.in_values += sums[0]
        derivs, second = term.by_cell(moved), hessian_places(len(moved)) - 1
        if not self.backward:
            self.in_values += derivs @ weight
        for number, (owner, place, Z) in enumerate(predictors):
            wanted = [owner, *self.second[owner]]
            if self.backward:
                own = by_slope[number][:, wanted].T
            elif isinstance(Z, np.ndarray) and Z.shape[1] < len(wanted):  # Weight the smaller.
                own = derivs.dot(Z * weight[:, None])[wanted]
            else:
                own = (derivs[wanted] * weight) @ Z
            self.gradient[place] += own[0]
            self.hessian[: self.n_values, place] += own[1:]
            for earlier, other in enumerate(predictors[: number + 1]):
                bend = derivs[second[moved.index(owner), moved.index(other.owner)]]
                block = gram(other.Z, bend * weight, Z)
                self.hessian[other.place, place] += block
                if earlier < number:
                    self.hessian[place, other.place] += block.T

    def evaluation(self) -> Evaluation:
        count = self.n_values
        self.gradient[:count] = self.in_values[:count]
        self.hessian[:count, :count] = self.in_values[self.second]
        self.hessian[count:, :count] = self.hessian[:count, count:].T
        return self.value, self.gradient, self.hessian
