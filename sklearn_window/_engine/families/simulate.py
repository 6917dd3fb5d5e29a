"""A new sample from a fitted distribution, observed in the way that the original one was."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution


def simulate(
    sampling: SamplingModel, dist: Distribution, sample: Sample, rng: np.random.Generator
) -> Sample:
    """Each row keeps its covariates, how it came into view, its bounds and its follow-up."""
    observed, watched = sample, _complete(sampling.follow_up(sample), sample, rng)
    sample = sampling.draw_onsets(dist, observed, rng)
    follow_up = watched if sample is observed else sampling.follow_up(sample)
    drawn = sampling.draw(dist, sample, rng)
    cut = sampling.is_cut(dist, drawn, follow_up) & (drawn.bounds[1] == np.inf)
    drawn = replace(drawn, duration=np.where(cut, follow_up, drawn.duration), ended=~cut)
    if sample.upper is not None:
        drawn = _interval_censor(drawn, follow_up, observed, watched, sampling.period or 0.0)
    drawn = sampling.recorded(drawn)
    if sample.start is not None:
        drawn = replace(drawn, stop=sample.start + drawn.duration)
    if sample.recall_sd is not None:  # A row that was cut takes the error of one that ended.
        others = rng.choice(sample.recall_sd[sample.ended], len(sample))
        sd = np.where(sample.ended, sample.recall_sd, others) * (drawn.ended & ~drawn.banded)
        drawn = replace(drawn, duration=drawn.duration * rng.lognormal(0, sd), recall_sd=sd)
    return drawn


def _complete(follow_up: Array, sample: Sample, rng: np.random.Generator) -> Array:
    """Draw the censoring times that are unknown from their Kaplan-Meier estimate.

    Each is conditional on exceeding the duration of its row.
    """
    unknown = np.isnan(follow_up)
    if not unknown.any():
        return follow_up
    times, counts = np.unique(sample.duration[~sample.ended], return_counts=True)
    at_risk = len(sample) - np.searchsorted(np.sort(sample.duration), times)
    with np.errstate(divide="ignore"):
        hazard = np.append(0.0, -np.cumsum(np.log1p(-counts / at_risk)))
    passed = hazard[np.searchsorted(times, sample.duration, side="right")]
    place = np.searchsorted(hazard[1:], passed + rng.standard_exponential(len(sample)))
    return np.where(unknown, np.append(times, np.inf)[place], follow_up)


def _interval_censor(
    drawn: Sample, follow_up: Array, sample: Sample, watched: Array, period: float
) -> Sample:
    """Put the new durations into the table's own bands, which the end of follow-up cuts short.

    `follow_up` is that of the new rows, and `watched` that of the table's. In frames a band
    includes its upper end.
    """
    assert sample.upper is not None
    banded = sample.banded
    lower, upper = sample.duration[banded], sample.upper[banded] + period
    upper = np.where(upper < watched[banded] - sample.tolerance[banded], upper, lower)
    edges = np.unique(np.concatenate([[0.0], lower, upper]))
    edges = edges[np.append(True, np.diff(edges) > 1e-9 * edges[1:])]

    def band_of(values: Array) -> Array:
        return np.searchsorted(edges, values * (1 + 2e-9), side="right") - 1

    if np.any(band_of(upper) > band_of(lower) + 1):
        raise ValueError(
            "The bands of the interval-censored rows overlap, so the table does not tell when each "
            "row would have been inspected, and kind='parametric' cannot simulate that. Use "
            "kind='block'."
        )
    # A band that is cut short to one frame looks like an exact count.
    by_choice = sample.ended & ~banded & (sample.duration + 1.5 * period < watched)
    band, exact = band_of(drawn.duration), band_of(sample.duration[by_choice])
    if np.isin(exact, band_of(lower)).any():  # The row decides, and not its length.
        coarse = np.where(sample.ended, banded, banded[sample.ended].mean() > 0.5)
    else:
        coarse = ~np.isin(band, exact) & ((band < len(edges) - 1) | (not len(exact)))
        coarse |= np.isin(band, band_of(lower))
    coarse &= drawn.ended
    ends = np.where(
        coarse, np.minimum(np.append(edges[1:], np.inf)[band], follow_up) - period, np.nan
    )
    return replace(
        drawn,
        duration=np.where(coarse, np.maximum(edges[band], drawn.bounds[0]), drawn.duration),
        upper=np.where(ends < np.inf, ends, np.nan),
        ended=drawn.ended & (ends != np.inf),
    )
