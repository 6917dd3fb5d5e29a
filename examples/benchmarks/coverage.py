"""Measure the coverage of 95% confidence intervals, also on designs that break our assumptions.

    python examples/benchmarks/coverage.py [--quick] [--samples N] [--jobs N] [section ...]

Each line is one design and one kind of confidence interval. `covers` is the proportion of samples
whose interval holds the truth, with its Monte Carlo error. `width` is the median width over the
truth, or for a truth of zero the width itself. `warns` is the proportion of samples with a warning
or an error of ours, and `silent` the proportion that miss the truth without one, for the worst
quantity. Last come the model checks that failed, with their rates. For a test, "covering" is not
rejecting a true hypothesis.

The simulators here share no code with `sklearn_window.datasets`: they start each process long
before its window, and the truth comes from SciPy.
"""

import argparse
import re
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.intervals import (
    from_durations,
    from_events,
    from_length_biased,
    from_signal,
    from_spans,
)
from sklearn_window.model_selection import WindowKFold, compare_models

WEIBULL = stats.weibull_min(1.4)
UNIT = stats.weibull_min(1.4, scale=1 / WEIBULL.mean())
NORMAL_NODES, NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(30)

# Designs. Each takes a generator and returns a table.


def spells(rng, count, width, dist=WEIBULL, correlation=0.0, spread=0.0):
    """Windows x successive lengths, whose normal scores are autoregressive, times a scale each."""
    scores = rng.standard_normal((count, width))
    for j in range(1, width if correlation else 0):
        scores[:, j] = correlation * scores[:, j - 1] + np.sqrt(1 - correlation**2) * scores[:, j]
    return dist.isf(special.ndtr(scores)) * np.exp(spread * rng.standard_normal((count, 1)))


def clips(rng, count, length=12.0, pause=0.5, lengths=None, **options):
    """Windows on processes that alternate with exponential pauses; about 9 rows each by default."""
    if lengths is None:
        lengths = spells(rng, count, int(3 * (25 + length) / (0.9 + pause)) + 10, **options)
    stop = np.cumsum(lengths + rng.exponential(pause, lengths.shape), axis=1)
    stop -= rng.uniform(15, 25, (len(lengths), 1))
    assert stop[:, -1].min() > length
    window, column = np.nonzero((stop > 0) & (stop - lengths < length))
    stop, lengths = stop[window, column], lengths[window, column]
    return from_spans(stop - lengths, stop, window=window, window_stop=length)


def batches(rng, count, **options):
    """Nine whole durations in each window, so that the pooled distribution has a closed form."""
    return from_durations(
        spells(rng, count, 9, **options).ravel(), window=np.arange(9 * count) // 9
    )


def recordings(rng, count=200, each=10):
    """Clips of 10 s from recordings whose scales differ."""
    scale = np.repeat(np.exp(0.4 * rng.standard_normal(count)), each)[:, None]
    y = clips(rng, 0, 10.0, 1.0, spells(rng, count * each, 70) * scale)
    return y.assign(subject=y.window // each)


def survey(rng, count=1000, factor=1):
    """Those who last over 1 are a tenth as likely to be sampled, and weigh 20 instead of 2."""
    t = WEIBULL.rvs(4 * count, rng)
    t = t[rng.uniform(size=len(t)) < np.where(t > 1, 0.1, 1.0)][:count]
    kinds = np.where(t < 2, "nc", "rc")
    return from_durations(np.minimum(t, 2), kinds, survey_weight=factor * np.where(t > 1, 20, 2))


def dated(rng, count=60, days=200):
    """Weibull(0.7, 10 days) gaps, in a log that keeps only the date."""
    times = np.cumsum(10 * rng.weibull(0.7, (count, 220)), axis=1) - rng.uniform(
        500, 900, (count, 1)
    )
    unit, column = np.nonzero((times >= 0) & (times < days))
    edges = {"window_start": 0, "window_stop": dict.fromkeys(range(count), days - 1)}
    return from_events(np.floor(times[unit, column]), window=unit, period=1, **edges)


def filmed(rng, period, pause, count=300):
    """Windows of 6 s, frame by frame. Short runs and short pauses fall between the frames."""
    y = clips(rng, count, 6.0, pause)
    ticks, frames = np.arange(0, 6, period), np.zeros((count, round(6 / period)), bool)
    held = (y[["start"]].to_numpy() <= ticks) & (ticks < y[["stop"]].to_numpy())
    np.logical_or.at(frames, y.window, held)
    return from_signal(frames, period=period, state=True)


def waits(rng):
    biased = rng.lognormal(np.log(70) + 0.3**2, 0.3, 640)
    return rng.uniform(size=640) * np.where(rng.uniform(size=640) < 0.75, biased, 365)


def ward(rng, count=1500, length=1.0, trend=0.0, since=25.0, *, dist=UNIT, ages=False, **more):
    """About `count` stays in one window. Admissions began `since` before it, and grow or fall."""
    grid = np.linspace(-since, length + more.get("period", 0), 2001)
    rate = np.exp(trend * grid) if np.isscalar(trend) else trend(grid)
    below = np.append(0, np.cumsum(rate[1:] + rate[:-1]))
    start = np.interp(rng.uniform(0, below[-1], 40 * count), below, grid)
    stop = start + dist.rvs(len(start), rng)
    seen = np.flatnonzero(stop > 0)[:count]
    options = {"window_stop": length, "keep_age": ages, "allow_overlap": True} | more
    return from_spans(start[seen], stop[seen], window="ward", **options)


def around_events(rng, count=600, factor=4.0, length=3.0, place=0.5):
    """Each clip holds an event, `place` of the way through, which is likelier in an interval."""
    y = clips(rng, int(factor * count), length, 2.0, dist=UNIT)
    moment, level = place * length, rng.uniform(size=y.window.max() + 1)
    inside = np.bincount(y.window, (y.start <= moment) & (moment <= y.stop)) > 0
    return y[(level < np.where(inside, 0.5, 0.5 / factor))[y.window]]


def treated(rng, count=1500, rate=0.7, length=1.0, only_running=False):
    """A treatment with no effect starts during the stay; `x` is whether it had at the opening."""
    y = ward(rng, count, length, ages=True)
    y = y.assign(x=1.0 * (y.age > rng.exponential(1 / rate, len(y))))
    if only_running:
        y = y[y.censoring.isin(["lc", "dc"])]
        return from_length_biased(y.age, y.duration, y.censoring == "lc").assign(x=y.x)
    return y


def subjects_clips(rng, effect, each, length=6.0, pause=2.0):
    """`each` clips of every subject, whose durations are stretched by exp(effect)."""
    subject = np.repeat(np.arange(len(effect)), each)
    lengths = spells(rng, len(subject), 60, UNIT) * np.exp(effect)[subject, None]
    y = clips(rng, 0, length, pause, lengths)
    return y.assign(subject=subject[y.window])


def confounded(rng, count=60, each=10, strength=4.0):
    """The slower a driver, the more of their clips have a covariate that has no effect."""
    effect = rng.normal(0, 0.4, count)
    y = subjects_clips(rng, effect, each)
    x = rng.uniform(size=count * each) < special.expit(strength * effect).repeat(each)
    y = y.assign(x=1.0 * x[y.window])
    return y.assign(mean_x=y.x.groupby(y.subject).transform("mean"))


def grouped(rng, first, second, count=600, length=3.0):
    """Clips of two kinds, which `x` tells apart."""
    lengths = np.vstack([spells(rng, count // 2, 70, dist) for dist in (first, second)])
    y = clips(rng, 0, length, 1.0, lengths)
    return y.assign(x=1.0 * (y.window >= count // 2))


class TwoKinds:
    """A mixture, by default of two log-normals, as far as these designs need one."""

    def __init__(self, weight=0.7, *parts):
        self.weight = weight
        self.parts = parts or (stats.lognorm(0.4, scale=0.4), stats.lognorm(0.4, scale=2))

    def sf(self, t):
        return self.weight * self.parts[0].sf(t) + (1 - self.weight) * self.parts[1].sf(t)

    def isf(self, q):
        grid = np.geomspace(20, 1e-6, 8000)
        return np.interp(q, self.sf(grid), grid)


# Confidence intervals. Each takes a table and returns rows of (lower, upper).


def ends(table):
    return table[["lower", "upper"]].to_numpy()


def summary(model, y):
    return ends(model.fit(y).summary())[:2]


def bands(model, y):
    fit = model.fit(y)
    found = inference.survival_band(fit, times=1.0), inference.quantile_band(fit, q=0.5)
    return np.vstack([ends(table) for table in found])


def mean(model, y):
    return ends(inference.mean_band(model.fit(y)))


def far_quantile(model, y):
    return ends(inference.quantile_band(model.fit(y), q=0.999))


def profile(model, y, **target):
    return inference.profile_interval(model, y, **target)


def resampled(model, y):
    return ends(inference.bootstrap(model, y, n_resamples=200, random_state=0).summary())


def accepts(pvalue):
    return (0, 0) if pvalue > 0.05 else (np.nan, np.nan)


def both_by_wald(truth, y):
    return accepts(inference.wald_test(sw.WindowWeibull().fit(y), ["shape", "scale"], truth).pvalue)


def stationary(y):
    return accepts(inference.stationarity_test(sw.WindowWeibull(), y).pvalue)


def dummy(held, y):
    X = pd.DataFrame({"few": y.window < held})
    return ends(sw.WindowWeibull().fit(X, y).summary())[2]


def dummy_by_ratio(y):
    full = sw.WindowWeibull().fit(pd.DataFrame({"odd": y.window % 2}), y)
    return accepts(inference.likelihood_ratio_test(full, sw.WindowWeibull().fit(y)).pvalue)


def searched(y):
    """The manual's recipe: a grid from the 0.8 quantile on, and then the profile."""
    grid = {"threshold": np.quantile(y.duration, [0.8, 0.85, 0.9, 0.95])}
    return far_quantile(GridSearchCV(sw.WindowGPDTail(), grid, cv=WindowKFold()), y)


def right_family(y):
    models = {"Weibull": sw.WindowWeibull(), "gamma": sw.WindowGamma(), "log": sw.WindowLogNormal()}
    return accepts(compare_models(models, y).index[0] == "Weibull")


def pooled(design, size):
    """What a Weibull that ignores the clusters estimates: its fit to one huge sample."""
    fits = [sw.WindowWeibull().fit(design(np.random.default_rng([1, j]), size)) for j in range(8)]
    return np.mean([fit.params_ for fit in fits], axis=0)


def usual(parameters, survival, median, average=None):
    """The confidence intervals of the three main estimators."""
    weibull, found = stats.weibull_min(parameters[0], scale=parameters[1]), {}
    found["Weibull summary: shape, scale"] = partial(summary, sw.WindowWeibull()), parameters
    curves = [weibull.sf(1), weibull.median()]
    found["Weibull bands: S(1), median"] = partial(bands, sw.WindowWeibull()), curves
    found["Weibull mean_band"] = partial(mean, sw.WindowWeibull()), weibull.mean()
    found["Weibull profile: scale"] = (
        partial(profile, sw.WindowWeibull(), parameter="scale"),
        parameters[1],
    )
    found["Weibull wald_test of both"] = partial(both_by_wald, parameters), 0
    found["Kaplan-Meier bands: S(1), median"] = (
        partial(bands, sw.WindowKaplanMeier()),
        [survival, median],
    )
    if average is not None:
        found["tail from 1.2, mean_band"] = partial(mean, sw.WindowGPDTail(1.2)), average
    return found


def plain_lines(tail=True):
    return usual([1.4, 1.0], WEIBULL.sf(1), WEIBULL.median(), WEIBULL.mean() if tail else None)


# Sections. Each yields a design's name, the design, its proportion of the samples, and its lines:
# by label, a function that gives confidence intervals, and the truth.


def few_windows():
    scales, weights = np.exp(0.4 * NORMAL_NODES), NORMAL_WEIGHTS / NORMAL_WEIGHTS.sum()
    grid = np.linspace(0.5, 1.2, 2001)
    median = np.interp(-0.5, -WEIBULL.sf(grid[:, None] / scales) @ weights, grid)
    parameters = pooled(partial(batches, spread=0.4), 30_000)
    mixed = parameters, WEIBULL.sf(1 / scales) @ weights, median
    for count in (5, 10, 29):
        lines = plain_lines(count > 5) | {"stationarity_test": (stationary, 0)}
        yield (
            f"{count} windows, correlation 0.5",
            partial(clips, count=count, correlation=0.5),
            1,
            lines,
        )
        lines = usual(*mixed, WEIBULL.mean() * np.exp(0.08) if count > 5 else None)
        yield (
            f"{count} windows, random scales",
            partial(batches, count=count, spread=0.4),
            1,
            lines,
        )
    lines = {"Weibull profile: scale": plain_lines()["Weibull profile: scale"]}
    lines["likelihood_ratio_test"] = dummy_by_ratio, 0
    for correlation in (0.2, 0.5):
        design = partial(clips, count=25, correlation=correlation)
        yield f"25 windows, correlation {correlation}", design, 1, lines


def bootstrap():
    for count in (5, 10, 29):
        lines = {
            "Weibull bootstrap: shape, scale": (partial(resampled, sw.WindowWeibull()), [1.4, 1])
        }
        yield (
            f"{count} windows, correlation 0.5",
            partial(clips, count=count, correlation=0.5),
            0.3,
            lines,
        )
    yield "survey weights 2 and 20", partial(survey, count=400), 0.3, lines


def few_effects():
    lines = {f"null dummy in {held}": (partial(dummy, held), 0) for held in (1, 2, 3, 10)}
    yield "60 windows, independent rows", partial(clips, count=60), 1, lines
    yield "60 windows, random scales", partial(batches, count=60, spread=0.4), 1, lines


def subjects():
    truth = pooled(partial(recordings, each=1), 30_000)
    lines = {"Weibull summary: shape, scale": (partial(summary, sw.WindowWeibull()), truth)}
    yield "200 recordings, 10 clips each", recordings, 0.5, lines


def weights():
    yield "survey weights 2 and 20", survey, 1, plain_lines(False)
    yield (
        "the same times 1,000",
        partial(survey, factor=1000),
        1,
        dict([*plain_lines().items()][:1]),
    )


def tails():
    truths = {
        "Weibull 1.4": WEIBULL,
        "log-normal 0.6": stats.lognorm(0.6),
        "Pareto 0.2": stats.genpareto(0.2),
    }
    for name, dist in truths.items():
        for over in (50, 150):
            lines = {
                "0.999 quantile_band": (partial(far_quantile, sw.WindowGPDTail()), dist.ppf(0.999))
            }
            lines["mean_band"] = partial(mean, sw.WindowGPDTail()), dist.mean()
            yield f"{name}, {over} excesses", partial(draws, dist, 10 * over), 1, lines
    lines = {"0.999 quantile_band": (partial(far_quantile, sw.WindowGPDTail()), WEIBULL.ppf(0.999))}
    for count, correlation in (60, 0.0), (170, 0.0), (170, 0.5):
        design = partial(clips, count=count, correlation=correlation)
        yield f"{count} windows, correlation {correlation:g}", design, 1, lines


def draws(dist, count, rng):
    return from_durations(dist.rvs(count, rng))


def searches():
    for name, dist in {"Weibull 1.4": WEIBULL, "log-normal 0.6": stats.lognorm(0.6)}.items():
        lines = {"0.999 quantile after a search": (searched, dist.ppf(0.999))}
        yield f"{name}, 1,500 rows", partial(draws, dist, 1500), 0.3, lines


def discrete_sampling():
    def fit(truth, resolution):
        model = sw.WindowWeibull(resolution=resolution)
        return {f"resolution={resolution}: shape, scale": (partial(summary, model), truth)}

    yield "Weibull(0.7, 10) logged by date", dated, 0.5, fit([0.7, 10], 1) | fit([0.7, 10], None)
    seen = 1 - sw.distributions.Weibull(1.4).sampled(0.5).cdf(1.0)
    lines = fit([1.4, 1], 0.5) | fit([1.4, 1], None)
    model = sw.WindowKaplanMeier(resolution=0.5)
    lines["Kaplan-Meier in frames: S(1)"] = lambda y: bands(model, y)[0], seen
    yield (
        "0.5 s frames, long pauses",
        partial(filmed, period=0.5, pause=40.0, count=1500),
        0.5,
        lines,
    )
    yield (
        "0.25 s frames, pauses of 0.5 s",
        partial(filmed, period=0.25, pause=0.5),
        0.2,
        fit([1.4, 1], 0.25),
    )
    lines = {"compare_models picks the Weibull": (right_family, 0)}
    yield "rounded up to 0.5", lambda rng: np.ceil(2 * WEIBULL.rvs(1000, rng)) / 2, 0.03, lines


def well_behaved():
    lines = plain_lines() | {"stationarity_test": (stationary, 0)}
    lines["likelihood_ratio_test"] = dummy_by_ratio, 0
    for name, model in {
        "Weibull": sw.WindowWeibull,
        "tail": partial(sw.WindowGPDTail, 1.2),
    }.items():
        truth = [1.4, 1] if name == "Weibull" else [-0.1, 0.6]
        for covariance in ("auto", "sandwich"):
            fit = partial(summary, model(covariance=covariance))
            lines[f"{name}, {covariance}: shape, scale"] = fit, truth
    yield "200 windows, independent rows", partial(clips, count=200, length=6.0), 1, lines
    yield "20 windows, independent rows", partial(clips, count=20), 1, plain_lines()
    lines = dict([*plain_lines().items()][:1])
    yield (
        "1,000 rows to 0.001",
        lambda rng: np.ceil(1000 * WEIBULL.rvs(1000, rng)) / 1000,
        1,
        lines,
    )
    lines = {"resolution=0.04": (partial(summary, sw.WindowWeibull(resolution=0.04)), [1.4, 1])}
    yield "25 frames a second, pauses of 3 s", partial(filmed, period=0.04, pause=3.0), 0.3, lines


def distributions():
    """Each distribution is the truth here, but successive intervals are correlated."""
    gengamma = stats.gengamma(4, -1, scale=2)  # Prentice's sigma 0.5, q -0.5, scale 0.5.
    pair = stats.lognorm(0.4, scale=0.3), stats.lognorm(0.4, scale=2)
    families = {
        "log-logistic": (sw.WindowLogLogistic(), stats.fisk(3, scale=0.8), 2),
        "generalised gamma": (sw.WindowGeneralizedGamma(), gengamma, 0.4),
        "inverse Gaussian": (sw.WindowFamily(stats.invgauss), stats.invgauss(0.9), 0.4),
    }
    for name, (model, dist, fraction) in families.items():
        lines = {"bands: S(1), median": (partial(bands, model), [dist.sf(1), dist.median()])}
        lines["mean_band"] = partial(mean, model), dist.mean()
        design = partial(clips, count=60, dist=dist, correlation=0.5)
        yield f"{name}, 60 windows", design, fraction, lines

    def two_kinds(rng):
        short, long = (spells(rng, 60, 90, dist) for dist in pair)
        return clips(rng, 0, lengths=np.where(rng.uniform(size=short.shape) < 0.7, short, long))

    model = sw.WindowMixture([sw.WindowLogNormal()] * 2, n_starts=3)
    lines = {"scale_2, weight_1": (lambda y: ends(model.fit(y).summary())[3:], [2, 0.7])}
    yield "two log-normals, 60 windows", two_kinds, 0.3, lines

    waiting = sw.WaitingTimeMixture(length=365)
    lines = {"scale, prevalent": (lambda y: ends(waiting.fit(y).summary())[1:], [70, 0.75])}
    yield "640 waits to a first event", waits, 0.4, lines

    def two_shapes(rng):
        return stats.weibull_min(np.tile([1, 1.5], 250)).rvs(random_state=rng)

    shaped, X = sw.WindowWeibull(shape_features=[0]), np.tile([[0], [1]], (250, 1))
    lines = {"shape:x0": (lambda y: ends(shaped.fit(X, y).summary())[-1], np.log(1.5))}
    yield "a group on the Weibull's shape", two_shapes, 1, lines


def tail_covariates():
    """The probability of passing the 0.99 quantile at x = -1.5, when x stretches a log-normal."""
    x = np.linspace(-1.7, 1.7, 2000)[:, None]

    def probability(covariates, y):
        fit = sw.WindowGPDTail(covariates=covariates).fit(x, y)
        far = np.exp(-0.75 + 0.6 * stats.norm.ppf(0.99))
        return inference.survival_band(fit, [[-1.5]], times=far)

    lines = {
        f"covariates={way!r}": (lambda y, way=way: ends(probability(way, y)), 0.01)
        for way in ("split", "scale")
    }
    yield "2,000 rows", lambda rng: rng.lognormal(0.5 * x[:, 0], 0.6), 0.4, lines


def drivers():
    """Random effects with a standard deviation of 0.4; `skewed` ones are not normal."""

    def design(count, each, length, skewed, rng):
        effect = 0.2 * (rng.gamma(4, size=count) - 4) if skewed else rng.normal(0, 0.4, count)
        lengths = spells(rng, count * each, 60) * np.exp(effect).repeat(each)[:, None]
        y = clips(rng, 0, length, 2.0, lengths)
        return y.assign(subject=y.window // each)

    lines = {
        "shape, scale, subject_sd": (
            lambda y: ends(sw.WindowMixedEffects().fit(y).summary()),
            [1.4, 1, 0.4],
        )
    }
    for *sizes, skewed in (100, 25, 6, 0), (100, 25, 6, 1), (10, 10, 6, 0), (2000, 1, 2, 0):
        name = "{} drivers, {} clips of {} s".format(*sizes) + ", skewed" * skewed
        yield name, partial(design, *sizes, skewed), 0.3, lines


def survival(model, times, y, X=None):
    return ends(inference.survival_band(model.fit(y), X, times=times))


def parameter(model, name, y):
    return model.fit(y).summary().loc[name, ["lower", "upper"]]


def means(*trends):
    """The mean of 1, by the default Weibull and under other values of `onset_trend`."""
    return {
        f"mean, onset_trend={trend!r}": (partial(mean, sw.WindowWeibull(onset_trend=trend)), 1.0)
        for trend in (0, *trends)
    }


def curves(dist, *models):
    times = np.array([0.3, 1.5])
    return {
        f"S(0.3), S(1.5), {type(model).__name__}": (partial(survival, model, times), dist.sf(times))
        for model in (sw.WindowWeibull(), *models)
    }


def slopes(*trends):
    models = {trend: sw.WindowWeibull(onset_trend=trend, formula="x") for trend in (0, *trends)}
    return {
        f"null slope, onset_trend={trend!r}": (partial(parameter, model, "x"), 0)
        for trend, model in models.items()
    }


def mixed_slopes(*formulas):
    return {
        f"null slope, formula={f!r}": (partial(parameter, sw.WindowMixedEffects(formula=f), "x"), 0)
        for f in formulas
    }


def group_curves(dist, **models):
    times, X = np.array([0.3, 1.5]), pd.DataFrame({"x": [1.0]})
    return {
        f"S(0.3), S(1.5) at x=1, {name}": (partial(survival, model, times, X=X), dist.sf(times))
        for name, model in models.items()
    }


def without(rng, dropped, count=1000, length=1.5):
    """Clips from which some rows are missing."""
    y = clips(rng, count, length, 1.0, dist=UNIT)
    return y[~dropped(y)]


def violations():
    """Each design breaks one assumption. Lines after the first follow the warning's advice."""
    shapes = {
        "log-logistic 2.5": stats.fisk(2.5, scale=0.76),
        "log-normal 0.7": stats.lognorm(0.7, scale=0.8),
        "two humps": TwoKinds(),
        "bathtub": TwoKinds(0.25, stats.expon(scale=0.15), stats.weibull_min(3, scale=1.4)),
    }
    for name, dist in shapes.items():
        for count in (300, 1000):
            design = partial(clips, count=count, length=3.0, pause=1.0, dist=dist)
            yield f"{name}, {count} windows of 3", design, 0.2, curves(dist, sw.WindowSpline())
    for count in (500, 2500):
        size = partial(ward, count=count)
        designs = {
            "growth 0.4, ages known": (partial(size, trend=0.4, ages=True), "any"),
            "growth 0.7, ages unknown": (partial(size, length=0.4, trend=0.7), "estimate"),
            "decline 0.4, ages known": (partial(size, trend=-0.4, since=6, ages=True), "any"),
            "decline 0.5, ages unknown": (partial(size, trend=-0.5, since=6), "estimate"),
            "began 1 before the window": (partial(size, length=0.5, since=1.0), "any"),
            "admissions doubled at the opening": (
                partial(size, trend=lambda t: 1 + (t > 0)),
                "any",
            ),
        }
        for name, (design, remedy) in designs.items():
            yield f"{name}, {count} stays", design, 0.3, means(remedy)
        yield (
            f"treated during the stay, {count} stays",
            partial(treated, count=count),
            0.3,
            slopes("any"),
        )
    design = partial(treated, count=2000, only_running=True)
    yield "treated during the stay, only running rows", design, 0.3, slopes("any")
    for length, place in (3.0, 0.5), (3.0, 1.0), (6.0, 0.5), (1.0, 0.5):
        design = partial(around_events, length=length, place=place)
        yield f"clips of {length:g} with an event at {place * length:g}", design, 0.2, means()
    missing = {
        "dc rows": lambda y: y.censoring == "dc",
        "rc rows": lambda y: y.censoring == "rc",
        "cut rows": lambda y: y.censoring.isin(["rc", "dc"]),
        "rows under 0.2": lambda y: y.duration < 0.2,
    }
    for name, dropped in missing.items():
        yield f"{name} left out", partial(without, dropped=dropped), 0.2, means()
    spline = partial(mean, sw.WindowSpline())
    lines = {
        "mean, WindowSpline": (spline, 1.0),
        "the same from started rows": (lambda y: spline(y[y.censoring.isin(["nc", "rc"])]), 1.0),
    }
    for count, length in (300, 0.5), (300, 1.5), (1000, 1.5):
        design = partial(without, dropped=missing["dc rows"], count=count, length=length)
        yield f"no dc rows, {count} clips of {length}", design, 0.2, lines
    wide, plain = stats.weibull_min(0.9), sw.WindowWeibull(formula="x")
    shaped = sw.WindowWeibull(formula="x", shape_features=["x"])
    lines = group_curves(wide, default=plain, shape_features=shaped)
    yield "x changes the shape", partial(grouped, first=UNIT, second=wide), 0.2, lines
    pair = partial(sw.WindowMixture, [sw.WindowLogNormal()] * 2, n_starts=2, formula="x")
    lines = group_curves(TwoKinds(0.4), default=pair(), weight_features=pair(weight_features=["x"]))
    design = partial(grouped, first=TwoKinds(0.8), second=TwoKinds(0.4))
    yield "x changes a mixture's weights", design, 0.1, lines
    lines = {"mean": (partial(mean, sw.WindowWeibull()), np.exp(0.045))}
    yield "four subjects", lambda rng: subjects_clips(rng, rng.normal(0, 0.3, 4), 100), 0.1, lines
    for count, each in (60, 10), (200, 5):
        design = partial(confounded, count=count, each=each)
        yield f"{count} drivers, confounded", design, 0.1, mixed_slopes("x", "x + mean_x")

    def watched(rng):
        effect = rng.normal(0, 0.4, 300)
        return subjects_clips(rng, effect, np.where(effect > 0, 8, 2))

    def two_each(y):
        return scale(y[y.groupby("subject").window.rank(method="dense") <= 2])

    scale = partial(parameter, sw.WindowMixedEffects(), "scale")
    lines = {
        "scale": (scale, UNIT.kwds["scale"]),
        "two windows each": (two_each, UNIT.kwds["scale"]),
    }
    yield "slow drivers have more windows", watched, 0.1, lines


def shrinking():
    """Each violation in steps from nothing. The worst rate of silent misses lies in between."""
    for power in (1.2, 1.5, 2, 3, 5):  # A Weibull at 1.
        dist = stats.exponweib(power, 1.4 / power**0.55, scale=power**-0.65)
        design = partial(clips, count=700, length=3.0, pause=1.0, dist=dist)
        yield f"exponentiated Weibull {power}", design, 0.3, curves(dist)
    for trend in (0.05, 0.1, 0.15, 0.2, 0.3):
        yield f"growth {trend}, ages known", partial(ward, trend=trend, ages=True), 0.3, means()
    for trend in (0.1, 0.2, 0.3, 0.5):
        yield f"growth {trend}, ages unknown", partial(ward, length=0.4, trend=trend), 0.3, means()
    for since in (3, 2, 1.5):
        yield f"began {since} before", partial(ward, length=0.5, since=since), 0.3, means()
    for factor in (1.2, 1.5, 2, 3):
        yield (
            f"events {factor} times as likely",
            partial(around_events, factor=factor),
            0.3,
            means(),
        )
    for rate in (0.02, 0.05, 0.1, 0.3):
        yield f"treated at the rate {rate}", partial(treated, rate=rate), 0.3, slopes()
    for strength in (0.5, 1, 2):
        design = partial(confounded, strength=strength)
        yield f"confounded by {strength}", design, 0.1, mixed_slopes("x")


def in_pieces(y, step=0.7):
    """Each interval of known age is cut at every multiple of `step` in time."""
    count = (np.ceil(y.stop / step) - np.floor(y.start / step)).where(y.age >= 0, 1).astype(int)
    rows = y.loc[y.index.repeat(count)]
    number = rows.groupby(level=0).cumcount()
    first, last = number == 0, number == count.loc[rows.index] - 1
    edge = (np.floor(rows.start / step) + number) * step
    start, stop = np.where(first, rows.start, edge), np.where(last, rows.stop, edge + step)
    running = first & rows.censoring.isin(["lc", "dc"])
    ended = last & rows.censoring.isin(["nc", "lc"])
    kinds = np.array(["nc", "rc", "lc", "dc"])[2 * running + ~ended]
    changed = {"duration": stop - start, "age": rows.age + (start - rows.start), "censoring": kinds}
    return rows.assign(start=start, stop=stop, **changed).reset_index(drop=True)


def valid_designs():
    """By name: a design that meets every assumption, its model, and its weight."""
    weibull, usual = sw.WindowWeibull, partial(clips, count=400, length=3.0, pause=1.0)

    def changed(change, design=usual):
        return lambda rng: change(design(rng), rng)

    def noise(y, rng):
        x = rng.normal(size=y.window.max() + 1)[y.window]
        rare, skewed = rng.uniform(size=len(y)) < 0.05, rng.lognormal(size=len(y))
        return y.assign(x=x, rare=rare, skewed=skewed, level=(y.window % 30).astype(str))

    def stretched(rng):
        x = rng.normal(size=400)
        y = clips(rng, 0, 3.0, 1.0, spells(rng, 400, 90) * np.exp(0.4 * x)[:, None])
        return y.assign(x=x[y.window])

    def sampled(y, rng):
        weight = np.where(y.duration > 1, 5.0, 1.0)
        return y.assign(survey_weight=weight)[rng.uniform(size=len(y)) < 1 / weight]

    def banded(y, rng):
        low = np.where(y.censoring.isin(["nc", "lc"]), np.floor(2 * y.duration) / 2, np.nan)
        return y.assign(duration=np.fmin(low, y.duration), duration_upper=low + 0.5)

    def recalled(y, rng):
        sd = 0.3 * y.censoring.isin(["nc", "lc"])
        return y.assign(duration=y.duration * rng.lognormal(0, sd), recall_sd=sd)

    def bursts(rng, count=200):
        times = np.cumsum(rng.weibull(0.6, (count, 200)), axis=1) - rng.uniform(60, 90, (count, 1))
        unit, column = np.nonzero((times >= 0) & (times < 6))
        stops = dict.fromkeys(range(count), 6)
        return from_events(times[unit, column], window=unit, window_start=0, window_stop=stops)

    def entered(rng):
        age, whole = rng.exponential(0.5, 1500), WEIBULL.rvs(1500, rng)
        left, age = (whole - age)[whole > age], age[whole > age]
        return from_durations(np.minimum(left, 1), event=left < 1).assign(age=age)

    def both_states(rng):
        stop = np.cumsum(spells(rng, 300, 80) * np.tile([1, 2], 40), axis=1)
        stop -= rng.uniform(20, 50, (300, 1))
        window, j = np.nonzero((stop[:, 1:] > 0) & (stop[:, :-1] < 4))
        times = stop[window, j], stop[window, j + 1]
        return from_spans(*times, window=window, window_stop=4, state=j % 2)

    def drivers(count, each, length=6.0):
        return lambda rng: subjects_clips(rng, rng.normal(0, 0.4, count), each, length)

    def kinds(*kept):
        return changed(lambda y, _: y[y.censoring.isin(kept)])

    def rare_endings(rng):
        t = WEIBULL.rvs(1000, rng)
        return from_durations(np.minimum(t, 0.05), event=t < 0.05)

    covariates, mixed = weibull(formula="x + rare + skewed"), sw.WindowMixedEffects
    aged, growing = partial(ward, ages=True), partial(ward, trend=0.5, ages=True)
    daily = partial(ward, count=1000, length=8, dist=stats.weibull_min(1.1, scale=2), period=1)
    lognormal, two = stats.lognorm(0.8), sw.WindowMixture([sw.WindowLogNormal()] * 2, n_starts=2)
    return {
        "400 windows": (usual, weibull(), 1),
        "30 rows in windows": (partial(usual, count=14), weibull(), 1),
        "hardly any dc rows": (partial(usual, count=1000, length=3.0), weibull(), 1),
        "30 whole durations": (partial(draws, WEIBULL, 30), weibull(), 1),
        "30 stays, ages known": (partial(aged, count=30), weibull(), 1),
        "100 rows, 3 covariates": (changed(noise, partial(usual, count=50)), covariates, 1),
        "15 endings in 1,000 rows": (rare_endings, weibull(), 1),
        "6 windows, correlation 0.5": (partial(clips, count=6, correlation=0.5), weibull(), 1),
        "100 windows, correlation 0.8": (partial(clips, count=100, correlation=0.8), weibull(), 1),
        "survey weights 2 and 20": (partial(survey, count=300), weibull(), 1),
        "survey weights in windows": (changed(sampled), weibull(), 1),
        "3 null covariates": (changed(noise), covariates, 1),
        "30 null levels": (changed(noise), weibull(formula="level"), 0.3),
        "a covariate with an effect": (stretched, weibull(formula="x"), 1),
        "only started rows": (kinds("nc", "rc"), weibull(), 1),
        "only running rows": (kinds("lc", "dc"), weibull(), 1),
        "only first intervals": (
            changed(lambda y, _: y.groupby("window").head(1)),
            weibull(intervals="first"),
            1,
        ),
        "a ward, ages known": (aged, weibull(), 1),
        "a ward, short window": (partial(ward, length=0.3), weibull(), 1),
        "a ward, in pieces": (changed(lambda y, _: in_pieces(y), aged), weibull(), 0.5),
        "a ward, by date": (daily, weibull(resolution=1), 0.5),
        "a ward, by date, ages known": (partial(daily, ages=True), weibull(resolution=1), 0.5),
        "delayed entry": (entered, weibull(), 1),
        "bursts of events": (bursts, weibull(), 1),
        "events by date": (dated, weibull(resolution=1), 0.5),
        "frames of 0.25": (
            partial(filmed, period=0.25, pause=20.0, count=600),
            weibull(resolution=0.25),
            0.3,
        ),
        "interval-censored": (
            changed(banded, lambda rng: from_durations(WEIBULL.rvs(1000, rng))),
            weibull(),
            0.5,
        ),
        "recall errors": (changed(recalled, partial(usual, count=150)), weibull(), 0.1),
        "a known trend": (growing, weibull(onset_trend=0.5), 0.3),
        "a known decline": (partial(ward, trend=-0.4, since=7), weibull(onset_trend=-0.4), 0.3),
        "an estimated trend": (growing, weibull(onset_trend="estimate"), 1),
        "an estimated trend, no ages": (
            partial(ward, trend=0.5),
            weibull(onset_trend="estimate"),
            0.2,
        ),
        "any trend": (growing, weibull(onset_trend="any"), 0.5),
        "exponential": (partial(usual, dist=stats.expon()), sw.WindowExponential(), 1),
        "log-normal": (partial(usual, dist=lognormal), sw.WindowLogNormal(), 1),
        "two log-normals": (partial(usual, dist=TwoKinds()), two, 0.2),
        "counts": (
            lambda rng: from_durations(rng.poisson(3, 500), allow_zero=True),
            sw.WindowPoisson(),
            0.5,
        ),
        "both states": (both_states, sw.WindowAlternating(), 0.3),
        "an exponential tail": (partial(usual, dist=stats.expon()), sw.WindowGPDTail(1.0), 0.3),
        "waits to a first event": (waits, sw.WaitingTimeMixture(length=365), 0.3),
        "60 drivers": (changed(noise, drivers(60, 10)), mixed(formula="x"), 0.2),
        "8 drivers": (drivers(8, 20), mixed(), 0.2),
        "300 drivers, short clips": (drivers(300, 10, 1.0), mixed(), 0.05),
    }


def passes(model, y):
    """Only the checks count here, and not what else a small sample may warn of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
        checks = model.fit(y).checks_
    if checks.failed.any():
        failed = " ".join(f"{name!r} failed" for name in checks.index[checks.failed])
        warnings.warn(failed, sw.ModelCheckWarning, stacklevel=1)
    return accepts(not checks.failed.any())


def valid():
    large = {"a million rows": (partial(ward, count=1_000_000, ages=True), sw.WindowWeibull(), 0.1)}
    for name, (design, model, fraction) in (valid_designs() | large).items():
        yield name, design, fraction, {"all checks pass": (partial(passes, model), 0)}


def one_sample(design, lines, seed):
    y, found = design(np.random.default_rng(seed)), []
    for compute, truth in lines.values():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", sw.DoubtfulFitWarning)
            try:
                lower, upper = np.reshape(compute(y), (-1, 2)).T
            except sw.NoEstimateError as error:
                lower = upper = np.full(np.size(truth), np.nan)
                warnings.warn(str(error), sw.DoubtfulFitWarning, stacklevel=1)
        width = (upper - lower) / np.where(truth, np.abs(truth), 1.0)
        failed = set(re.findall(r"'(\w+)' failed", " ".join(str(each.message) for each in caught)))
        covers = (lower <= truth) & (truth <= upper)
        found.append(([covers, width, np.full(len(width), bool(caught))], failed))
    return found


def report(name, lines, samples):
    print(f"\n{name} ({len(samples)} samples)")
    for j, label in enumerate(lines):
        covers, width, warns = np.moveaxis([sample[j][0] for sample in samples], 1, 0)
        rate, silent = covers.mean(axis=0), 1 - np.maximum(covers, warns).mean(axis=0).min()
        error = np.sqrt(np.max(rate * (1 - rate)) / len(samples))
        widths = " ".join(f"{w:.3f}" for w in pd.DataFrame(width).median())
        rates = " ".join(f"{r:.3f}" for r in rate)
        failed = Counter(check for sample in samples for check in sample[j][1])
        checks = ", ".join(f"{k} {n / len(samples):.3f}" for k, n in failed.most_common())
        print(
            f"  {label:40} {rates:>17} ±{error:.3f} {widths:>17} {warns.mean():6.3f} "
            f"{silent:6.3f}  {checks}",
            flush=True,
        )


if __name__ == "__main__":
    sections = (
        few_windows,
        bootstrap,
        few_effects,
        subjects,
        weights,
        tails,
        searches,
        discrete_sampling,
    )
    sections += distributions, tail_covariates, drivers, well_behaved, violations, shrinking, valid
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="two samples, to check the script")
    parser.add_argument("--samples", type=int, default=1000, help="of the cheaper designs")
    parser.add_argument("--match", default="", help="only the designs whose names match this")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("sections", nargs="*", help=f"any of {list(by_name)}; by default all")
    arguments = parser.parse_args()
    print(f"  {'interval':40} {'covers':>24} {'width':>17} {'warns':>6} {'silent':>6}  checks")
    for section in arguments.sections or by_name:
        for name, design, fraction, lines in by_name[section]():
            if not re.search(arguments.match, name):
                continue
            count = 2 if arguments.quick else max(round(fraction * arguments.samples), 2)
            jobs = (delayed(one_sample)(design, lines, seed) for seed in range(count))
            report(name, lines, Parallel(arguments.jobs)(jobs))
