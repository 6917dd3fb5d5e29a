"""Bias, coverage and silent misses on real records, and on the faults that real records have.

    python examples/benchmarks/records.py [--quick] [--samples N] [section ...]

Each complete recording is closed into a circle, and windows of two mean durations are placed
uniformly on it. The process is then exactly stationary, and the truth is the counted distribution,
with its dependence, cycles and heaps. Of many recordings, 40 are drawn in proportion to their
length, and each draw is a subject. A sample has about 900 rows.

The quantities are the mean, the median, and the survival at the quartiles. `bias` is the median
relative error of the mean, `covers` the coverage of 95% confidence intervals, `warns` the
proportion of intervals that come with a warning, and `silent` the proportion that miss without one.
Each is the average over the quantities, and the worst quantity follows in brackets.

The sections `windows`, `stages` and `quakes` read the folder `records` in SKLEARN_WINDOW_DATA, or
in ../shared/data, and are skipped without it. Its files were collected by others:

- sleep: the Dreem Open Datasets, as scored by their first scorer;
- speech: VoxConverse and its annotators;
- shelter: the Long Beach Animal Shelter;
- gpu: the InfiniteHBD trace of node faults, by StepFun;
- quakes: the Swiss earthquake catalogue.
"""

import argparse
import os
import runpy
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from scipy import signal, special, stats
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.intervals import from_durations, from_residuals, widen_heaps

DATA = os.environ.get("SKLEARN_WINDOW_DATA", Path(__file__).parents[3] / "shared" / "data")
RECORDS = Path(DATA) / "records"
WEIBULL = stats.weibull_min(1.5, scale=10)
MODELS = {"spline": sw.WindowSpline(), "Weibull": sw.WindowWeibull()}


class Truth(NamedTuple):
    mean: float
    median: float
    times: np.ndarray
    survival: np.ndarray

    @classmethod
    def counted(cls, durations, reach=np.inf):
        """The times lie midway between distinct durations, so that no tie is at stake."""
        values = np.unique(durations.round(9))
        quartiles = np.quantile(durations.round(9), [0.25, 0.5, 0.75], method="inverted_cdf")
        places = np.searchsorted(values, quartiles)
        times = np.unique(values[places] + values[places + 1]) / 2
        times = times[times < reach]
        return cls(durations.mean(), quartiles[1], times, (durations > times[:, None]).mean(axis=1))

    @classmethod
    def of(cls, dist):
        levels = np.array([0.75, 0.5, 0.25])
        return cls(dist.mean(), dist.median(), dist.isf(levels), levels)

    @property
    def values(self):
        return np.array([self.mean, self.median, *self.survival])


# Designs. Each takes a generator and returns a table.


class Circles:
    """Recordings of `start` and `stop`, each closed into a circle of the length `spans[id]`."""

    def __init__(self, intervals, spans, epoch=None, length=None):
        self.spans, self.epoch = spans, epoch
        self.by_recording = {
            key: rows[["start", "stop"]].to_numpy().T
            for key, rows in intervals.groupby("recording")
        }
        self.durations = (intervals.stop - intervals.start).to_numpy()
        self.length = length or 2 * self.durations.mean()
        if epoch:
            self.length = epoch * np.ceil(self.length / epoch)
        self.truth = Truth.counted(self.durations, self.length - (epoch or 0))

    @classmethod
    def of(cls, recordings, state, epoch=None):
        by_recording = recordings.groupby("recording")
        spans = by_recording.stop.max() - by_recording.start.min()
        return cls(recordings[recordings.state == state], spans, epoch)

    def __call__(self, rng, n_rows=900):
        rate = len(self.durations) / self.spans.sum()
        n_windows = n_rows / rate / (self.length + self.durations.mean() - (self.epoch or 0))
        drawn = self.spans.index
        if len(drawn) > 1:
            drawn = rng.choice(drawn, 40, p=self.spans / self.spans.sum())
        each = max(round(n_windows / len(drawn)), 1)
        parts = []
        for subject, key in enumerate(drawn):
            window, start, stop = self._watch(rng, key, each)
            parts.append([window + subject * each, start, stop])
        window, start, stop = np.hstack(parts)
        y = clipped(window.astype(int), start, stop, self.length)
        y = y.assign(subject=y.window // each) if len(drawn) > 1 else y
        return y.assign(epoch_period=self.epoch) if self.epoch else y

    def _watch(self, rng, key, count):
        """The intervals that windows meet, in times from each one's opening."""
        span, (start, stop) = self.spans[key], self.by_recording.get(key, np.empty((2, 0)))
        opens = rng.uniform(0, span, (count, 1))
        opens = np.floor(opens / self.epoch) * self.epoch if self.epoch else opens
        laps = np.arange(-1, np.ceil(self.length / span))[:, None, None] * span
        onsets = (start - opens) % span + laps
        _, window, row = seen = np.nonzero((onsets < self.length) & (onsets + stop - start > 0))
        return window, onsets[seen], onsets[seen] + (stop - start)[row]


def clipped(window, start, stop, length):
    """What windows from 0 to `length` show. In epochs, a change on an edge cannot be seen."""
    kinds = np.array(["nc", "rc", "lc", "dc"])[2 * (start <= 0) + (stop >= length)]
    start, stop = np.maximum(start, 0), np.minimum(stop, length)
    columns = {"window": window, "start": start, "stop": stop, "duration": stop - start}
    return pd.DataFrame(columns).assign(censoring=kinds, window_start=0.0, window_stop=length)


def real_series():
    def read(name):
        return pd.read_csv(RECORDS / f"{name}.csv.gz")

    sleep = read("sleep").rename(columns={"night": "recording", "stage": "state"})
    stages = "W", "N1", "N2", "N3", "REM"
    series = {f"sleep, {stage}": Circles.of(sleep, stage, 0.5) for stage in stages}
    speech = read("speech")
    series |= {f"speech, {state}s": Circles.of(speech, state) for state in ("turn", "pause")}
    # A stay is the days on which the animal was there. The recordings are arbitrary groups.
    shelter = read("shelter").dropna(subset="outcome_date")
    days = shelter[["intake_date", "outcome_date"]].apply(pd.to_datetime) - pd.Timestamp("2017")
    stays = pd.DataFrame({"start": days.intake_date.dt.days, "stop": days.outcome_date.dt.days + 1})
    stays = stays.assign(recording=np.arange(len(stays)) % 200, state=shelter.species)
    stays = stays[stays.stop > stays.start]
    series |= {f"shelter, {kind}s": Circles.of(stays, kind, 1.0) for kind in ("cat", "dog")}
    gpu = read("gpu")
    series["GPU faults"] = Circles.of(gpu[gpu.stop > gpu.start], "fault")
    return series | {"earthquakes": Circles.of(read("quakes"), "gap")}


def in_sequence(durations, length):
    """Simulated durations, end to end on one circle, to be seen through windows of `length`."""
    stop = np.cumsum(durations)
    rows = pd.DataFrame({"recording": 0, "start": stop - durations, "stop": stop})
    return Circles(rows, pd.Series([stop[-1]]), length=length)


def spike(rng, count):
    """30% last exactly 30, as under a timeout, and the rest are exponential with that mean."""
    return np.where(rng.uniform(size=count) < 0.3, 30.0, rng.exponential(30, count))


def humps(rng, count):
    return rng.normal(np.where(rng.uniform(size=count) < 0.35, 55, 80), 6)


def one_log(rng, durations):
    """One window that opens within the first of some successive durations, and cuts the last."""
    stop = np.cumsum(durations) - rng.uniform() * durations[0]
    return clipped(0, stop - durations, stop, stop[-1] - rng.uniform() * durations[-1])


def correlated_log(rng, correlation, count=600):
    """The normal scores of the durations are autoregressive."""
    noise = rng.standard_normal(count + 50) * np.sqrt(1 - correlation**2)
    scores = signal.lfilter([1], [1, -correlation], noise)[50:]
    return one_log(rng, WEIBULL.ppf(special.ndtr(scores)))


def stretch(rng, durations, count=600):
    return one_log(
        rng, durations.take(rng.integers(len(durations)) + np.arange(count), mode="wrap")
    )


def residual_lives(rng, count, scale=10):
    return scale * rng.gamma(1 + 1 / 1.5, size=count) ** (1 / 1.5) * rng.uniform(size=count)


def heaped(rng, months, rounded):
    """Answers in months. With the probability `rounded`, one is given in half years or years."""
    step = np.where(rng.uniform(size=len(months)) < rounded, rng.choice([6, 12], len(months)), 1)
    return step * np.rint(months / step)


def current_durations(rng, to_zero=False):
    """Long answers are rounded more often; or with `to_zero`, 30% of all are."""
    months = residual_lives(rng, 1000, 30)
    return from_residuals(
        heaped(rng, months, 0.3 if to_zero else np.clip(months / 40 - 0.15, 0, 0.8))
    )


def stratified_survey(rng, n_strata, n_clusters):
    """Clusters of 15 rows. Strata differ in scale and weight, and clusters within them in scale."""
    stratum = np.arange(n_strata).repeat(n_clusters * 15)
    cluster = np.arange(n_strata * n_clusters).repeat(15)
    effects = rng.gamma(25, 1 / 25, n_strata * n_clusters)[cluster]
    lengths = np.linspace(0.5, 1.5, n_strata)[stratum] * effects * WEIBULL.rvs(len(cluster), rng)
    weight = 1 + np.minimum(stratum, n_strata - 1 - stratum) % 2  # It keeps the mean scale at 1.
    return from_durations(lengths, subject=cluster, survey_stratum=stratum, survey_weight=weight)


COMPLETE = {
    "one outlier of 300": lambda rng, n: np.append(rng.gamma(4, 7, n - 1), 300),
    "one outlier of 10,000": lambda rng, n: np.append(rng.gamma(4, 7, n - 1), 1e4),
    "a spike": spike,
    "log-normal, sd 2": lambda rng, n: rng.lognormal(0, 2, n),
    "Pareto, index 1.2": lambda rng, n: rng.pareto(1.2, n),
    "half Cauchy": lambda rng, n: np.abs(rng.standard_cauchy(n)),
}

# Measurements.


def noting(call):
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), bool(caught)


def intervals_of(model, y, truth):
    """Quantities x (estimate, lower, upper, warned), and the checks that failed."""
    try:
        fit, doubtful = noting(lambda: clone(model).fit(y))
    except sw.NoEstimateError:
        return np.tile([np.nan, np.nan, np.nan, 1], (len(truth.values), 1)), ["refused"]
    bands = [inference.mean_band, partial(inference.quantile_band, q=0.5)]
    bands += [partial(inference.survival_band, times=[time]) for time in truth.times]
    rows = [noting(partial(band, fit)) for band in bands]
    failed = fit.checks_.index[fit.checks_.failed].tolist()
    return np.array([[*table.iloc[0], doubtful or warned] for table, warned in rows]), failed


def lifelines_intervals(y, truth):
    """Kaplan-Meier on the started rows, taken as independent. It gives no mean or median here."""
    started = y[y.censoring.isin(["nc", "rc"])]
    ended = started.censoring == "nc"
    # A run that is cut after k epochs is known only to outlast k - 1.
    curve = KaplanMeierFitter().fit(
        started.duration - y.get("epoch_period", 0 * y.duration)[started.index] * ~ended, ended
    )
    limits = curve.survival_function_.join(curve.confidence_interval_).asof(truth.times)
    return np.column_stack([limits, np.zeros(len(limits))]), []


def measure(label, design, truth, samples, model=None, quantities=slice(None)):
    """Print one line, and return the intervals as samples x quantities x 4."""
    tables = (design(np.random.default_rng([26, seed])) for seed in range(samples))
    outcomes = [
        lifelines_intervals(y, truth) if model is None else intervals_of(model, y, truth)
        for y in tables
    ]
    found = np.array([table for table, _ in outcomes])[:, quantities]
    true = (truth.survival if model is None else truth.values)[quantities]
    covers = (found[..., 1] <= true * (1 + 1e-9)) & (true * (1 - 1e-9) <= found[..., 2])
    coverage, silent = covers.mean(axis=0), (~covers & (found[..., 3] == 0)).mean(axis=0)
    bias = "     " if model is None else f"{np.nanmedian(found[:, 0, 0]) / true[0] - 1:+.2f}"
    failed = Counter(name for _, names in outcomes for name in names)
    print(
        f"{label:42} bias {bias}  covers {coverage.mean():.2f} ({coverage.min():.2f})  "
        f"warns {found[..., 3].mean():.2f}  silent {silent.mean():.2f} ({silent.max():.2f})  "
        + " ".join(f"{name} {count / samples:.3f}" for name, count in failed.items())
    )
    return found


def windows(samples):
    for name, circles in real_series().items():
        for label, model in (*MODELS.items(), ("lifelines' Kaplan-Meier", None)):
            measure(f"{name}: {label}", circles, circles.truth, samples, model)


def stages(samples):
    """All five stages of sleep in one fit, from clips of 20 minutes."""
    runpy.run_path(str(Path(__file__).with_name("states.py")))["sleep"](samples)


def logs(samples):
    for correlation in 0, 0.5, 0.8:
        design, widths = partial(correlated_log, correlation=correlation), []
        for covariance in "auto", "observed":
            label, model = (
                f"correlation {correlation}: {covariance}",
                sw.WindowSpline(covariance=covariance),
            )
            found = measure(label, design, Truth.of(WEIBULL), samples, model)
            widths.append(np.mean(found[..., 2] - found[..., 1], axis=0))
        print(f"{'':42} at most {np.max(widths[0] / widths[1]):.2f} times as wide")


def quakes(samples):
    gaps = real_series()["earthquakes"].durations
    for label, model in (*MODELS.items(), ("lifelines' Kaplan-Meier", None)):
        design = partial(stretch, durations=gaps)
        measure(f"600 gaps in one window: {label}", design, Truth.counted(gaps), samples, model)


def shapes(samples):
    rng = np.random.default_rng(0)
    spiked, humped = in_sequence(spike(rng, 20_000), 60), in_sequence(humps(rng, 20_000), 145)
    truth = spiked.truth._replace(
        times=np.array([35.0]), survival=np.mean(spiked.durations > 35)[None]
    )
    measure("a spike: spline", partial(spiked, n_rows=600), truth, samples, MODELS["spline"])
    for label, model in MODELS.items():
        measure(f"two humps: {label}", humped, humped.truth, samples, model)


def complete(samples):
    for name, draw in COMPLETE.items():
        ratios = []
        for seed in range(samples):
            durations = draw(np.random.default_rng([26, seed]), (25, 60, 300, 2000)[seed % 4])
            fit = noting(partial(sw.WindowSpline().fit, durations))[0]
            ratios.append(fit.distribution_.mean() / durations.mean())
        print(f"{name:42} the mean is {min(ratios):.2f} to {max(ratios):.2f} of the sample mean")


def heaps(samples):
    months, spline = Truth.of(stats.weibull_min(1.5, scale=30)), MODELS["spline"]
    designs = {
        "completed tenths": lambda rng: from_residuals(
            np.floor(10 * residual_lives(rng, 3000)) / 10
        ),
        "500 exact and 10 zeros": lambda rng: from_residuals(
            np.pad(residual_lives(rng, 500), (0, 10))
        ),
    }
    for label, design in designs.items():
        measure(label, design, Truth.of(WEIBULL), samples, spline)
    designs = {
        "long answers rounded": current_durations,
        "short ones too": partial(current_durations, to_zero=True),
        "whole durations": lambda rng: from_durations(
            heaped(rng, 30 * rng.weibull(1.5, 1000), 0.3), allow_zero=True
        ),
    }
    for label, design in designs.items():
        if label != "whole durations":
            measure(label, design, months, samples, spline)
        measure(
            f"{label}, widened",
            lambda rng, design=design: widen_heaps(design(rng), [1, 6, 12]),
            months,
            samples,
            spline,
        )


def surveys(samples):
    for n_strata, n_clusters in (8, 2), (30, 2), (6, 8):
        design = partial(stratified_survey, n_strata=n_strata, n_clusters=n_clusters)
        large = stratified_survey(np.random.default_rng(0), n_strata, 60_000 // n_strata)
        truth = Truth.counted(large.duration.repeat(large.survey_weight.astype(int)).to_numpy())
        measure(
            f"{n_strata} strata of {n_clusters} clusters", design, truth, samples, MODELS["spline"]
        )


SECTIONS = windows, stages, logs, quakes, shapes, complete, heaps, surveys

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=", ".join(s.__name__ for s in SECTIONS))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    for section in SECTIONS:
        if options.sections and section.__name__ not in options.sections:
            continue
        print(f"\n{section.__name__}")
        if section in (windows, stages, quakes) and not RECORDS.exists():
            print(f"skipped, because {RECORDS} is absent")
        else:
            section(1 if options.quick else options.samples)
