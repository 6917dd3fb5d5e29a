"""Units as wholes: their weights, and the probability of their counts if their risks differ.

A unit's *frailty* is a gamma variable of mean 1 and variance v. Given d events where `expected`
were expected, it is gamma with mean (1 + v d) / (1 + v expected) and shape 1 / v + d. Here a unit
is whatever has a frailty: a window, or with `frailty_by="subject"` all the windows of a subject.
"""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.clusters import Clusters, find_clusters, join_codes
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


@dataclass(frozen=True)
class Units:
    of_row: Array
    weight: Array  # How many units each stands for.
    first: Array  # One of its rows in the sample that the units were found in.

    def total(self, values: Array) -> Array:
        """Sums of values that hold the rows' weights, for one copy of each unit."""
        return np.bincount(self.of_row, values, len(self.weight)) / self.weight

    def clusters(self, sample: Sample, by: str) -> Clusters:
        """The independent clusters of the units, as if each were one row."""
        subject = None if sample.subject is None else join_codes(sample.window, sample.subject)
        whole = replace(sample, subject=subject).take(self.first)
        found = find_clusters(replace(whole, window=None, weight=self.weight))
        if by == "window":
            notes = [found.note, "frailty by window"] if subject is not None else [found.note]
            return replace(found, note=", ".join(notes))
        # A subject's frailty does not allow for the differences between its windows.
        notes = ["survey weights"] * (sample.survey is not None) + ["frailty by subject"]
        return replace(found, hold_several=True, note=", ".join(notes))


def frailty_codes(sample: Sample, by: str) -> Array:
    """Codes that are equal for the rows which share a frailty."""
    return sample.subject if by == "subject" and sample.subject is not None else sample.clusters


def find_units(sample: Sample, rows: Sample | None = None, by: str = "window") -> Units:
    """The windows or subjects of `sample`, and their place among its `rows`.

    Counts that are equal within every unit count units. Others repeat rows within their unit.
    """
    codes = frailty_codes(sample, by)
    first = np.full(codes.max() + 1, -1)
    first[codes] = np.arange(len(sample))
    number, first = np.cumsum(first >= 0) - 1, first[first >= 0]
    weight, frequency = sample.weight[first], sample.frequency
    if np.any(frequency != frequency[first][number[codes]]):
        weight = weight / frequency[first]
    return Units(number[codes if rows is None else frailty_codes(rows, by)], weight, first)


def unevenly_weighted(sample: Sample, by: str) -> Array:
    """The rows whose weight is neither their unit's nor a whole multiple of that."""
    units = find_units(sample, by=by)
    ratio = sample.weight / units.weight[units.of_row]
    odd = np.abs(ratio - np.rint(ratio)) > 1e-9 * ratio
    if sample.survey is None:
        return odd
    return odd | (np.abs(sample.survey / sample.survey[units.first][units.of_row] - 1) > 1e-9)


def mean_frailty(variance: Array | float, events: Array, expected: Array) -> Array:
    return (1 + variance * events) / (1 + variance * expected)


def log_mixture(variance: float, events: Array, expected: Array) -> tuple[Array, Array, Array]:
    """By unit, log E[frailty**events * exp(-frailty * expected)], with two derivatives in v.

    It is the negative binomial's log-likelihood, in a form that is smooth at a variance of zero.
    """
    whole = np.rint(events).astype(np.intp)
    k = np.arange(whole.max(initial=0))
    ratio = k / (1 + variance * k)
    ways = [np.append(0.0, np.cumsum(v))[whole] for v in (np.log1p(variance * k), ratio, ratio**2)]
    x = variance * expected
    small = x < 1e-3
    safe = np.where(small, 1.0, x)
    # log1p(x) / x and its derivatives.
    f0 = np.where(small, 1 + x * (-1 / 2 + x * (1 / 3 + x * (x / 5 - 1 / 4))), np.log1p(x) / safe)
    f1 = np.where(small, -1 / 2 + x * (2 / 3 + x * (0.8 * x - 3 / 4)), (1 / (1 + x) - f0) / safe)
    f2 = np.where(small, 2 / 3 + x * (2.4 * x - 3 / 2), -((1 + x) ** -2 + 2 * f1) / safe)
    held = expected / (1 + x)
    return (
        ways[0] - events * np.log1p(x) - expected * f0,
        ways[1] - events * held - expected**2 * f1,
        events * held**2 - ways[2] - expected**3 * f2,
    )
