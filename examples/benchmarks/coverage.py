"""Measure the coverage of 95% confidence intervals, also on designs that break our assumptions.

    python examples/benchmarks/coverage.py [--quick] [--samples N] [--jobs N] [section ...]

Each line is one design and one kind of limit. `covers` is the proportion of samples whose limits
hold the truth, with its Monte Carlo error. `width` is the median width over the truth, or for a
truth of zero the width itself. `warns` is the proportion of samples with a warning or an error of
ours, and `safe` the share that cover or warn. For a test, "covering" is not rejecting a true
hypothesis.

The simulators here share no code with `sklearn_window.datasets`: they start each process long
before its window, and the truth comes from SciPy.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.intervals import from_durations, from_events, from_signal, from_spans
from sklearn_window.model_selection import WindowKFold, compare_models

WEIBULL = stats.weibull_min(1.4)
NORMAL_NODES, NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(30)

# Designs. Each takes a generator and returns a table.


def spells(rng, count, width, law=WEIBULL, correlation=0.0, spread=0.0):
    """Windows x successive lengths, whose normal scores are autoregressive, times a scale each."""
    scores = rng.standard_normal((count, width))
    for j in range(1, width if correlation else 0):
        scores[:, j] = correlation * scores[:, j - 1] + np.sqrt(1 - correlation**2) * scores[:, j]
    return law.isf(special.ndtr(scores)) * np.exp(spread * rng.standard_normal((count, 1)))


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


# Limits. Each takes a table and returns rows of (lower, upper).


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
    """The confidence limits of the three main estimators."""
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


def plain_limits(tail=True):
    return usual([1.4, 1.0], WEIBULL.sf(1), WEIBULL.median(), WEIBULL.mean() if tail else None)


# Sections. Each yields a design's name, the design, its proportion of the samples, and its
# confidence limits.


def few_windows():
    scales, weights = np.exp(0.4 * NORMAL_NODES), NORMAL_WEIGHTS / NORMAL_WEIGHTS.sum()
    grid = np.linspace(0.5, 1.2, 2001)
    median = np.interp(-0.5, -WEIBULL.sf(grid[:, None] / scales) @ weights, grid)
    parameters = pooled(partial(batches, spread=0.4), 30_000)
    mixed = parameters, WEIBULL.sf(1 / scales) @ weights, median
    for count in (5, 10, 29):
        limits = plain_limits(count > 5) | {"stationarity_test": (stationary, 0)}
        yield (
            f"{count} windows, correlation 0.5",
            partial(clips, count=count, correlation=0.5),
            1,
            limits,
        )
        limits = usual(*mixed, WEIBULL.mean() * np.exp(0.08) if count > 5 else None)
        yield (
            f"{count} windows, random scales",
            partial(batches, count=count, spread=0.4),
            1,
            limits,
        )
    limits = {"Weibull profile: scale": plain_limits()["Weibull profile: scale"]}
    limits["likelihood_ratio_test"] = dummy_by_ratio, 0
    for correlation in (0.2, 0.5):
        design = partial(clips, count=25, correlation=correlation)
        yield f"25 windows, correlation {correlation}", design, 1, limits


def bootstrap():
    for count in (5, 10, 29):
        limits = {
            "Weibull bootstrap: shape, scale": (partial(resampled, sw.WindowWeibull()), [1.4, 1])
        }
        yield (
            f"{count} windows, correlation 0.5",
            partial(clips, count=count, correlation=0.5),
            0.3,
            limits,
        )
    yield "survey weights 2 and 20", partial(survey, count=400), 0.3, limits


def few_effects():
    limits = {f"null dummy in {held}": (partial(dummy, held), 0) for held in (1, 2, 3, 10)}
    yield "60 windows, independent rows", partial(clips, count=60), 1, limits
    yield "60 windows, random scales", partial(batches, count=60, spread=0.4), 1, limits


def subjects():
    truth = pooled(partial(recordings, each=1), 30_000)
    limits = {"Weibull summary: shape, scale": (partial(summary, sw.WindowWeibull()), truth)}
    yield "200 recordings, 10 clips each", recordings, 0.5, limits


def weights():
    yield "survey weights 2 and 20", survey, 1, plain_limits(False)
    yield (
        "the same times 1,000",
        partial(survey, factor=1000),
        1,
        dict([*plain_limits().items()][:1]),
    )


def tails():
    laws = {
        "Weibull 1.4": WEIBULL,
        "log-normal 0.6": stats.lognorm(0.6),
        "Pareto 0.2": stats.genpareto(0.2),
    }
    for name, law in laws.items():
        for over in (50, 150):
            limits = {
                "0.999 quantile_band": (partial(far_quantile, sw.WindowGPDTail()), law.ppf(0.999))
            }
            limits["mean_band"] = partial(mean, sw.WindowGPDTail()), law.mean()
            yield f"{name}, {over} excesses", partial(draws, law, 10 * over), 1, limits
    limits = {
        "0.999 quantile_band": (partial(far_quantile, sw.WindowGPDTail()), WEIBULL.ppf(0.999))
    }
    for count, correlation in (60, 0.0), (170, 0.0), (170, 0.5):
        design = partial(clips, count=count, correlation=correlation)
        yield f"{count} windows, correlation {correlation:g}", design, 1, limits


def draws(law, count, rng):
    return from_durations(law.rvs(count, rng))


def searches():
    for name, law in {"Weibull 1.4": WEIBULL, "log-normal 0.6": stats.lognorm(0.6)}.items():
        limits = {"0.999 quantile after a search": (searched, law.ppf(0.999))}
        yield f"{name}, 1,500 rows", partial(draws, law, 1500), 0.3, limits


def clocks():
    def fit(truth, resolution):
        model = sw.WindowWeibull(resolution=resolution)
        return {f"resolution={resolution}: shape, scale": (partial(summary, model), truth)}

    yield "Weibull(0.7, 10) logged by date", dated, 0.5, fit([0.7, 10], 1) | fit([0.7, 10], None)
    seen = 1 - sw.distributions.Weibull(1.4).sampled(0.5).cdf(1.0)
    limits = fit([1.4, 1], 0.5) | fit([1.4, 1], None)
    model = sw.WindowKaplanMeier(resolution=0.5)
    limits["Kaplan-Meier in frames: S(1)"] = lambda y: bands(model, y)[0], seen
    yield (
        "0.5 s frames, long pauses",
        partial(filmed, period=0.5, pause=40.0, count=1500),
        0.5,
        limits,
    )
    yield (
        "0.25 s frames, pauses of 0.5 s",
        partial(filmed, period=0.25, pause=0.5),
        0.2,
        fit([1.4, 1], 0.25),
    )
    limits = {"compare_models picks the Weibull": (right_family, 0)}
    yield "rounded up to 0.5", lambda rng: np.ceil(2 * WEIBULL.rvs(1000, rng)) / 2, 0.03, limits


def well_behaved():
    limits = plain_limits() | {"stationarity_test": (stationary, 0)}
    limits["likelihood_ratio_test"] = dummy_by_ratio, 0
    for name, model in {
        "Weibull": sw.WindowWeibull,
        "tail": partial(sw.WindowGPDTail, 1.2),
    }.items():
        truth = [1.4, 1] if name == "Weibull" else [-0.1, 0.6]
        for covariance in ("auto", "sandwich"):
            fit = partial(summary, model(covariance=covariance))
            limits[f"{name}, {covariance}: shape, scale"] = fit, truth
    yield "200 windows, independent rows", partial(clips, count=200, length=6.0), 1, limits
    yield "20 windows, independent rows", partial(clips, count=20), 1, plain_limits()
    limits = dict([*plain_limits().items()][:1])
    yield (
        "1,000 rows to 0.001",
        lambda rng: np.ceil(1000 * WEIBULL.rvs(1000, rng)) / 1000,
        1,
        limits,
    )
    limits = {"resolution=0.04": (partial(summary, sw.WindowWeibull(resolution=0.04)), [1.4, 1])}
    yield "25 frames a second, pauses of 3 s", partial(filmed, period=0.04, pause=3.0), 0.3, limits


def laws():
    """Each distribution is the truth here, but successive intervals are correlated."""
    gengamma = stats.gengamma(4, -1, scale=2)  # Prentice's sigma 0.5, q -0.5, scale 0.5.
    pair = stats.lognorm(0.4, scale=0.3), stats.lognorm(0.4, scale=2)
    families = {
        "log-logistic": (sw.WindowLogLogistic(), stats.fisk(3, scale=0.8), 2),
        "generalised gamma": (sw.WindowGeneralizedGamma(), gengamma, 0.4),
        "inverse Gaussian": (sw.WindowFamily(stats.invgauss), stats.invgauss(0.9), 0.4),
    }
    for name, (model, law, share) in families.items():
        limits = {"bands: S(1), median": (partial(bands, model), [law.sf(1), law.median()])}
        limits["mean_band"] = partial(mean, model), law.mean()
        design = partial(clips, count=60, law=law, correlation=0.5)
        yield f"{name}, 60 windows", design, share, limits

    def two_kinds(rng):
        short, long = (spells(rng, 60, 90, law) for law in pair)
        return clips(rng, 0, lengths=np.where(rng.uniform(size=short.shape) < 0.7, short, long))

    model = sw.WindowMixture([sw.WindowLogNormal()] * 2, n_starts=3)
    limits = {"scale_2, weight_1": (lambda y: ends(model.fit(y).summary())[3:], [2, 0.7])}
    yield "two log-normals, 60 windows", two_kinds, 0.3, limits

    def waits(rng):
        biased = rng.lognormal(np.log(70) + 0.3**2, 0.3, 640)
        return rng.uniform(size=640) * np.where(rng.uniform(size=640) < 0.75, biased, 365)

    waiting = sw.WaitingTimeMixture(length=365)
    limits = {"scale, prevalent": (lambda y: ends(waiting.fit(y).summary())[1:], [70, 0.75])}
    yield "640 waits to a first event", waits, 0.4, limits

    def grouped(rng):
        return stats.weibull_min(np.tile([1, 1.5], 250)).rvs(random_state=rng)

    shaped, X = sw.WindowWeibull(shape_features=[0]), np.tile([[0], [1]], (250, 1))
    limits = {"shape:x0": (lambda y: ends(shaped.fit(X, y).summary())[-1], np.log(1.5))}
    yield "a group on the Weibull's shape", grouped, 1, limits


def stretches():
    """The probability of passing the 0.99 quantile at x = -1.5, when x stretches a log-normal."""
    x = np.linspace(-1.7, 1.7, 2000)[:, None]

    def chance(covariates, y):
        fit = sw.WindowGPDTail(covariates=covariates).fit(x, y)
        far = np.exp(-0.75 + 0.6 * stats.norm.ppf(0.99))
        return inference.survival_band(fit, [[-1.5]], times=far)

    limits = {
        f"covariates={way!r}": (lambda y, way=way: ends(chance(way, y)), 0.01)
        for way in ("split", "scale")
    }
    yield "2,000 rows", lambda rng: rng.lognormal(0.5 * x[:, 0], 0.6), 0.4, limits


def drivers():
    """Effects of deviation 0.4 on the scale of a Weibull 1.4; `skewed` ones are not normal."""

    def design(count, each, length, skewed, rng):
        effect = 0.2 * (rng.gamma(4, size=count) - 4) if skewed else rng.normal(0, 0.4, count)
        lengths = spells(rng, count * each, 60) * np.exp(effect).repeat(each)[:, None]
        y = clips(rng, 0, length, 2.0, lengths)
        return y.assign(subject=y.window // each)

    limits = {
        "shape, scale, subject_sd": (
            lambda y: ends(sw.WindowMixedEffects().fit(y).summary()),
            [1.4, 1, 0.4],
        )
    }
    for *sizes, skewed in (100, 25, 6, 0), (100, 25, 6, 1), (10, 10, 6, 0), (2000, 1, 2, 0):
        name = "{} drivers, {} clips of {} s".format(*sizes) + ", skewed" * skewed
        yield name, partial(design, *sizes, skewed), 0.3, limits


def one_sample(design, limits, seed):
    y, found = design(np.random.default_rng(seed)), []
    for compute, truth in limits.values():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", sw.DoubtfulFitWarning)
            try:
                lower, upper = np.reshape(compute(y), (-1, 2)).T
            except sw.NoEstimateError as error:
                lower = upper = np.full(np.size(truth), np.nan)
                caught.append(error)
        width = (upper - lower) / np.where(truth, np.abs(truth), 1.0)
        found.append(
            [(lower <= truth) & (truth <= upper), width, np.full(len(width), bool(caught))]
        )
    return found


def report(name, limits, samples):
    print(f"\n{name} ({len(samples)} samples)")
    for j, label in enumerate(limits):
        covers, width, warns = np.moveaxis([sample[j] for sample in samples], 1, 0)
        share, safe = covers.mean(axis=0), np.maximum(covers, warns).mean(axis=0).min()
        error = np.sqrt(np.max(share * (1 - share)) / len(samples))
        widths = " ".join(f"{w:.3f}" for w in pd.DataFrame(width).median())
        shares = " ".join(f"{s:.3f}" for s in share)
        print(
            f"  {label:36} {shares:>17} ±{error:.3f} {widths:>17} {warns.mean():6.3f} {safe:6.3f}",
            flush=True,
        )


if __name__ == "__main__":
    sections = few_windows, bootstrap, few_effects, subjects, weights, tails, searches, clocks
    by_name = {
        section.__name__: section for section in (*sections, laws, stretches, drivers, well_behaved)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="two samples, to check the script")
    parser.add_argument("--samples", type=int, default=1000, help="of the cheaper designs")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("sections", nargs="*", help=f"any of {list(by_name)}; by default all")
    arguments = parser.parse_args()
    print(f"  {'limits':36} {'covers':>24} {'width':>17} {'warns':>6} {'safe':>6}")
    for section in arguments.sections or by_name:
        for name, design, share, limits in by_name[section]():
            count = 2 if arguments.quick else max(round(share * arguments.samples), 2)
            jobs = (delayed(one_sample)(design, limits, seed) for seed in range(count))
            report(name, limits, Parallel(arguments.jobs)(jobs))
