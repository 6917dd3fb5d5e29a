"""Each case draws one of our messages, then does what it says and gets the right answer."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.datasets import make_fleet, make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import (
    from_durations,
    from_events,
)

Y = make_windows(Weibull(1.4, 2), Exponential(2), n_windows=150, length=5, random_state=0)
BOTH = make_windows(Weibull(1.4), Exponential(2), n_windows=100, both_states=True, random_state=0)
FLEET = make_fleet(60, gap_effect=None, rate=0.005, season=0, random_state=0)
LENGTHS = Weibull(1.4, 2).rvs(400, 0)
BANDS = from_durations(np.floor(LENGTHS), duration_upper=np.floor(LENGTHS) + 1)
MEAN, SF2 = Weibull(1.4, 2).mean(), np.exp(-1)
ROADS = pd.DataFrame({"road": pd.Categorical(list("bbcc"), list("abc"))})
LOG = {"window": "A", "window_start": 0, "window_stop": 10}
MONTHS = {"window": "A", "window_start": "2020-01-01", "window_stop": "2020-06-01", "unit": "D"}
DAYS = pd.to_datetime(["2020-01-01", "2020-01-03"])
FIRSTS = from_events([2, 5, 7], window=list("ABC"), window_start=0, window_stop=10)
SITES = FLEET.assign(site=FLEET.window % 2)
AHEAD = {"age": 5, "horizon": 100}
exponential, weibull, cox = sw.WindowExponential, sw.WindowWeibull, sw.GapTimeCox


class Case(NamedTuple):
    message: str
    wrong: object
    right: object
    expected: object
    tolerance: float = 1e-6


def near(*parts):
    """For an answer that is known only up to the noise of the sample."""
    return Case(*parts, 0.2)


def resampled(model, *data, **options):
    found = inference.bootstrap(model, *data, n_resamples=10, random_state=0, **options)
    return found.replicates.mean().iloc[-1]


def at_two(model, *data):
    return model.fit(*data).distribution_.sf(2)


def chance(fit, **options):
    return fit.predict_failure_probability(**(AHEAD | options))


def weighted_mean(fit, X, y=None, sample_weight=None):
    return np.average(X, weights=sample_weight)


def follow(case):
    with pytest.raises((ValueError, sw.DoubtfulFitWarning), match=case.message):
        case.wrong()  # Warnings are errors here.
    assert_allclose(np.ravel(case.right()).astype(float), case.expected, rtol=case.tolerance)
