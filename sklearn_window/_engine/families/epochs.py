"""The sampling model for states that are defined epoch by epoch, so that none lasts less than one.

The count K is the family's continuous time rounded up, and each frame shows one whole epoch. The
formulas of `Frames` then become, with k epochs seen:

    nc  P(K = k)        lc  P(K >= k) / E[K]
    rc  P(K >= k)       dc  the sum of that over k and beyond
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.families.discrete import Frames
from sklearn_window._engine.families.rows import Columns, RowGroup
from sklearn_window._engine.families.sampling import SamplingModel, Violation
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves, FittedCurves
from sklearn_window.distributions._rounded import RoundedCurves, unrounded
from sklearn_window.distributions._terms import Term


def epoch_of(sampling: SamplingModel) -> float | None:
    return sampling.period if isinstance(sampling, Epochs) else None


def in_epochs(curves: Curves, period: float | None) -> Curves:
    """The curves of the counts. Those of a fitted distribution may be of counts already."""
    if not period or curves.step:
        return curves
    if isinstance(curves, FittedCurves):
        curves = FittedCurves(unrounded(curves.whole), curves.values)
    return RoundedCurves(curves, period)


@dataclass(frozen=True)
class Epochs(Frames):
    def violations(self, sample: Sample) -> Iterator[Violation]:
        return super().violations(replace(sample, keeps_zero=None))

    def admitted(self, sample: Sample) -> Sample:
        return super().admitted(replace(sample, keeps_zero=None))

    def log_likelihood(self, group: RowGroup, curves: Curves) -> Term:
        return super().log_likelihood(group, in_epochs(curves, self.period))

    def _outcome(self, group: RowGroup, curves: Curves) -> Term:
        return super()._outcome(group, in_epochs(curves, self.period))

    def masses(self, curves: Curves, columns: Columns) -> tuple[Term, Term]:
        return super().masses(in_epochs(curves, self.period), columns)

    def time_left(self, curves: Curves, time: Array) -> Array:
        return super().time_left(in_epochs(curves, self.period), time)

    def _area(self, curves: Curves, frames: Array) -> Term:
        """A trend weights every epoch's onsets alike."""
        area = in_epochs(curves, self.period).frame_area(frames, self.period)
        return (
            area + self._one_period(curves) - np.log(self.period) if self.onsets.trending else area
        )
