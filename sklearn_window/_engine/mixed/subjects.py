"""Which rows share a random effect, and how weights divide between a subject and its rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sklearn_window._engine.clusters import (
    ENOUGH_CLUSTERS,
    Clusters,
    count_codes,
    join_codes,
    strata_of,
)
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


@dataclass(frozen=True)
class Subjects:
    """A row's weight is `within`, inside the integral, times its subject's `weight`, outside."""

    of_row: Array  # Codes from 0, with none left out.
    first_row: Array
    within: Array
    copies: Array
    survey: Array | None
    are_single: bool  # Whether none has more than one interval.

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """By subject, or else by window.

        A count repeats its row within its subject, or as new subjects if the table has none.
        Survey weights are scaled within a subject to add up to its effective number of rows, so
        that their variation does not pass for a difference between subjects.
        """
        codes = sample.window if sample.subject is None else sample.subject
        if codes is None:
            rows = np.arange(len(sample))
            return cls(rows, rows, np.ones(len(rows)), sample.frequency, sample.survey, True)
        _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
        copies, single = np.ones(len(first)), _are_single(sample, codes, len(first))
        if sample.survey is None:
            return cls(codes, first, sample.weight, copies, None, single)
        total, squares = (np.bincount(codes, sample.weight * k) for k in (1.0, sample.survey))
        survey = np.divide(squares, total, out=np.ones(len(total)), where=total > 0)
        return cls(codes, first, sample.weight / survey[codes], copies, survey, single)

    def __len__(self) -> int:
        return len(self.copies)

    @property
    def weight(self) -> Array:
        return self.copies if self.survey is None else self.copies * self.survey

    def totals(self, values: Array) -> Array:
        """Weighted sums over each subject's rows."""
        return np.bincount(self.of_row, values * self.within, len(self))

    def as_clusters(self) -> Clusters:
        """Each subject as the cluster of its rows."""
        return Clusters(self.of_row, self.within, self.copies, None, True, "")

    def clusters(self, sample: Sample) -> Clusters:
        """Clusters whose "rows" are the subjects. Those who share a window share a cluster."""
        codes, copies = None, self.copies
        if sample.subject is not None:
            joined = join_codes(sample.window, self.of_row)[self.first_row]
            if ENOUGH_CLUSTERS <= count_codes(joined) < len(self):
                codes, copies = joined, (np.bincount(joined) > 0).astype(float)
        note = "by window" if sample.subject is None else "by subject"
        note += "" if self.survey is None else ", survey weights"
        weight = np.ones(len(self)) if self.survey is None else self.survey
        if sample.survey_stratum is None:
            return Clusters(codes, weight, copies, self.survey, True, note)
        stratum = strata_of(codes, sample.survey_stratum[self.first_row])
        return Clusters(codes, weight, copies, self.survey, True, f"{note}, survey strata", stratum)


def _are_single(sample: Sample, codes: Array, count: int) -> bool:
    """The pieces of an interval count as one, even if they lie in several windows."""
    if sample.frequency.max() > 1 + 1e-9 or np.count_nonzero(~(sample.age > 0)) > count:
        return False
    goes_on = replace(sample.without_places(), window=None, subject=codes).pieces()[1]
    return len(sample) - np.count_nonzero(goes_on) == count
