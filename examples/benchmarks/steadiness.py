"""Fit seeded random problems with every estimator, and challenge each result.

    python examples/benchmarks/steadiness.py [--problems 10000] [--first 0] [--jobs -1] [name ...]

Problems have 3 to 5,000 rows, 0 to 99% censoring, extreme shapes and units, and heavy ties. Each
must end in our own error or warning, or at a maximum that a general optimiser cannot improve on a
likelihood written afresh here. Kaplan-Meier, the gamma-process hazard, stretched tails, frailties,
smoothed gap effects and boosting are only checked for valid numbers. A model that contains a
simpler one, such as the spline, must fit at least as well as that.
"""

import argparse
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import integrate, interpolate, optimize, special, stats

import sklearn_window as sw
from sklearn_window import datasets, distributions, intervals


def log_curves(name, t, shape):
    """Log density, survival and residual survival at unit scale, and the log mean."""
    log, q = np.log, special.gammaincc
    if name == "Exponential":
        return -t, -t, -t, 0.0
    if name == "Weibull":
        x, a = t**shape, 1 / shape
        residual = np.where(x < 1e-16, np.log1p(-t / special.gamma(1 + a)), log(q(a, x)))
        return log(shape) + (shape - 1) * log(t) - x, -x, residual, special.gammaln(1 + a)
    if name == "Gamma":
        density = (shape - 1) * log(t) - t - special.gammaln(shape)
        return density, log(q(shape, t)), log(q(shape + 1, t) - t / shape * q(shape, t)), log(shape)
    if name == "LogNormal":
        z, mean = log(t) / shape, shape**2 / 2
        residual = special.ndtr(shape - z) - t * np.exp(-mean) * special.ndtr(-z)
        density = -z * z / 2 - log(t * shape * np.sqrt(2 * np.pi))
        return density, special.log_ndtr(-z), log(residual), mean
    if name == "LogLogistic":
        z, a = shape * log(t), 1 / shape
        residual = log(special.betainc(1 - a, a, special.expit(-z)))
        residual = np.where(z < 0, np.log1p(-special.betainc(a, 1 - a, special.expit(z))), residual)
        mean = -log(np.sinc(a)) if a < 1 else np.inf
        return stats.logistic.logpdf(z) + log(shape / t), special.log_expit(-z), residual, mean
    if name == "Family":  # The inverse Gaussian, whose shape is its mean.
        below, above = (t / shape - 1) / np.sqrt(t), (t / shape + 1) / np.sqrt(t)
        first, second = special.ndtr(-below), np.exp(2 / shape + special.log_ndtr(-above))
        residual = log((1 - t / shape) * first + (1 + t / shape) * second)
        return stats.invgauss.logpdf(t, shape), log(first - second), residual, log(shape)
    if name == "GeneralizedGamma":
        sigma, skew = shape
        k, side = skew**-2, q if skew > 0 else special.gammainc
        u, more = k * t ** (skew / sigma), sigma / skew
        mean = special.gammaln(k + more) - special.gammaln(k) - more * log(k)
        mean = mean if k + more > 0 else np.inf
        density = stats.gamma.logpdf(u, k) + log(u * abs(skew) / sigma / t)
        residual = log(side(k + more, u) - t * np.exp(-mean) * side(k, u))
        return density, log(side(k, u)), residual, mean
    if name == "Mixture":  # Of two log-normals.
        first, second, ratio, share = shape
        f, s, r, m = log_curves("LogNormal", t / ratio, second)
        parts = zip(
            log_curves("LogNormal", t, first), (f - log(ratio), s, r, m + log(ratio)), strict=True
        )
        f, s, r, m = ([a + log(share), b + log(1 - share)] for a, b in parts)
        mean = np.logaddexp(*m)
        r = [
            part + own - mean - log(w)
            for part, own, w in zip(r, m, (share, 1 - share), strict=True)
        ]
        return np.logaddexp(*f), np.logaddexp(*s), np.logaddexp(*r), mean
    hazard = np.log1p(shape * t) / shape if shape else t
    return -(1 + shape) * hazard, -hazard, -(1 - shape) * hazard, -log(1 - shape)


def family_likelihood(name, y):
    t, kinds = y.duration.to_numpy(), [(y.censoring == k).to_numpy() for k in ("nc", "rc", "lc")]

    def likelihood(eta, shape):
        f, s, r, m = log_curves(name, t * np.exp(-eta), shape)
        return np.select(kinds, [f - eta, s, s - m - eta], r).sum()

    return likelihood


def improvement(likelihood, *starts):
    """How far Nelder and Mead get beyond the first start, from each start."""

    def loss(point):
        value = likelihood(point)
        return -value if np.isfinite(value) else np.inf

    best = ours = loss(np.asarray(starts[0], float))
    for start in map(np.asarray, starts):
        simplex = np.vstack([start, start + 0.03 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "maxfev": 60 * len(start), "xatol": 1e-5}
        best = min(best, optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun)
    return ours - best if np.isfinite(ours) else np.nan


def draw_distribution(rng):
    family = rng.choice([distributions.Weibull, distributions.Gamma, distributions.LogNormal])
    dist = family(
        10
        ** rng.uniform(*{"W": (-0.6, 1.5), "G": (-0.9, 2.5), "L": (-1.5, 0.45)}[family.__name__[0]])
    )
    return family(dist.shape, 1 / dist.mean())


def roughen(y, rng):
    """Round some problems to a coarse grid, and put all in an odd unit."""
    duration = y.duration.to_numpy()
    if rng.uniform() < 0.35:
        step = np.median(duration) * 10 ** rng.uniform(-1.5, 0.5)
        duration = step * np.ceil(duration / step)
    unit = 10.0 ** rng.choice([0, 0, -9, -3, 4, 15])
    more = {"age": y.age * unit} if "age" in y else {}
    return y[y.columns.intersection(["censoring", "window", "state"])].assign(
        duration=duration * unit, **more
    )


def draw_windows(rng, size, **options):
    dist = draw_distribution(rng)
    length = np.clip(dist.isf(rng.uniform(0.001, 0.99)), 0.01, 10) * rng.choice([1, 3])
    count = int(size / (1 + length / 2)) + 2
    lengths = length * rng.uniform(0.3, 1.7, count) if rng.uniform() < 0.5 else length
    pause = distributions.Exponential(1.0)
    y = datasets.make_windows(
        dist, pause, n_windows=count, length=lengths, count_empty=False, random_state=rng, **options
    )
    if not options and rng.uniform() < 0.25 and y.censoring.isin(["nc", "rc"]).sum() > 2:
        y = y[y.censoring.isin(["nc", "rc"])]
    return roughen(y if options else y.head(size), rng)


def family(rng, size, name):
    y = draw_windows(rng, size)
    X = rng.normal(size=(len(y), 1)) if rng.uniform() < 0.3 else None
    fit = getattr(sw, f"Window{name}")(*[stats.invgauss] * (name == "Family")).fit(X, y)
    likelihood, x = family_likelihood(name, y), np.zeros((len(y), 0)) if X is None else X
    ours = [np.log(fit.scale_), np.log(getattr(fit, "shape_", 1.0)), *fit.coef_]
    plain = [np.log(y.duration.mean()), 0.0, *0 * fit.coef_]
    return (
        fit,
        y,
        X,
        lambda: improvement(lambda p: likelihood(p[0] + x @ p[2:], np.exp(p[1])), ours, plain),
    )


def generalized_gamma(rng, size, name):
    y = draw_windows(rng, size)
    fit, likelihood = sw.WindowGeneralizedGamma().fit(y), family_likelihood(name, y)
    ours = [np.log(fit.scale_), np.log(fit.shape_), fit.params_["q"]]

    def away_from_zero(p):  # There the plain formulas cancel.
        return likelihood(p[0], (np.exp(p[1]), p[2])) if abs(p[2]) > 0.01 else np.nan

    return fit, y, None, lambda: improvement(away_from_zero, ours)


def mixture(rng, size, name):
    """Only its own peak is challenged, since others may be spikes."""
    y = draw_windows(rng, min(size, 500))
    slow = rng.uniform(size=len(y)) < rng.uniform(0.1, 0.6)
    y["duration"] *= np.where(slow, 10 ** rng.uniform(0, 2), 1)
    fit, likelihood = (
        sw.WindowMixture([sw.WindowLogNormal()] * 2, n_starts=4).fit(y),
        family_likelihood(name, y),
    )
    first, scale, second, other, share = fit.params_
    ours = [*np.log([scale, first, second, other / scale]), special.logit(share)]

    def gain():
        return improvement(lambda p: likelihood(p[0], (*np.exp(p[1:4]), special.expit(p[4]))), ours)

    return fit, y, None, gain


def waits(rng, size, _):
    dist, length = draw_distribution(rng), 10 ** rng.uniform(0, 1.3)
    left = np.append(dist.residual_rvs(size, rng), rng.uniform(0, length, 1 + size // 3))
    y = intervals.from_residuals(left[left < length])
    fit = sw.WaitingTimeMixture(length=length).fit(y)

    def likelihood(p):
        t = np.append(y.duration, length) * np.exp(-p[1])
        _, s, r, m = log_curves("LogNormal", t, np.exp(p[0]))
        prevalent = np.exp(s[:-1] - m - p[1]) / -np.expm1(r[-1])
        return np.log(special.expit(p[2]) * prevalent + special.expit(-p[2]) / length).sum()

    ours = [np.log(fit.shape_), np.log(fit.scale_), special.logit(fit.prevalent_)]
    return fit, y, None, lambda: improvement(likelihood, ours)


def mixed_effects(rng, size, _):
    """It must do at least as well as the pooled fit, which is a special case."""
    y = draw_windows(rng, min(size, 500))
    y["subject"] = y.window % rng.integers(2, 40)
    y["duration"] *= np.exp(rng.normal(0, rng.choice([0, 0.3, 1.5]), 40))[y.subject]
    fit = sw.WindowMixedEffects().fit(y)
    return fit, y, None, lambda: sw.WindowWeibull().fit(y).log_likelihood_ - fit.log_likelihood_


def stretched_tail(rng, size, _):
    y = draw_windows(rng, size)
    X = rng.normal(size=(len(y), 1))
    y["duration"] *= np.exp(rng.choice([0, 1]) * X[:, 0])
    model = sw.WindowGPDTail(threshold_quantile=rng.uniform(0, 0.9), covariates="scale")
    return model.fit(X, y), y, X, lambda: 0.0


def tail(rng, size, _):
    y = draw_windows(rng, size)
    fit = sw.WindowGPDTail(threshold_quantile=rng.uniform(0, 0.9)).fit(y)
    over = y[y.duration > fit.threshold_ * (1 + 1e-13)]
    over = over.assign(duration=over.duration - fit.threshold_)
    likelihood = family_likelihood("Pareto", over)
    starts = [np.log(fit.scale_), fit.shape_], [np.log(1.05 * over.duration.max()), -0.95]

    cap = 1 if y.censoring.isin(["lc", "dc"]).any() else np.inf

    def bounded(p):
        return likelihood(*p) if -1 <= p[1] < cap else -np.inf

    return fit, y, None, lambda: improvement(bounded, *starts)


def phase_type(rng, size, _):
    y = draw_windows(rng, min(size, 300))
    fit = sw.WindowPhaseType(2).fit(y)
    t, kinds = y.duration.to_numpy(), [(y.censoring == k).to_numpy() for k in ("nc", "rc", "lc")]

    def likelihood(p):
        fast, slow = np.exp(p[:2])
        on = special.expit(p[2])
        first = np.exp(-fast * t)
        second = (
            on * fast * t * np.exp(-min(fast, slow) * t) * special.exprel(-abs(fast - slow) * t)
        )
        mean = 1 / fast + on / slow
        parts = [first * fast * (1 - on) + second * slow, first + second, (first + second) / mean]
        return np.log(np.select(kinds, parts, first + second / slow / mean)).sum()

    ours = [*np.log(fit.params_.iloc[:2]), special.logit(fit.params_.iloc[2])]
    # The probability of going on is bounded 6e-6 short of 1, which can cost that much per row.
    return fit, y, None, lambda: max(improvement(likelihood, ours) - 2e-5 * len(y), 0.0)


def counts(rng, size, name):
    dist = distributions.NegativeBinomial(
        10 ** rng.uniform(-0.7, 1.5), 10 ** rng.uniform(-0.5, 1.7)
    )
    y = datasets.make_intercepted(
        dist, size, follow_up=rng.choice([2, 10, np.inf]), random_state=rng
    )
    fit, grid = getattr(sw, f"Window{name}")().fit(y), np.arange(int(y.duration.max()) + 1)
    seen, ended = y.duration.to_numpy(int), y.censoring == "lc"

    def likelihood(p):
        mean, shape = np.exp(p)
        above = (
            stats.poisson.sf(grid, mean)
            if name == "Poisson"
            else stats.nbinom.sf(grid, shape, shape / (shape + mean))
        )
        probabilities = above / mean
        return np.log(
            np.where(
                ended, probabilities[seen], (1 - np.cumsum(probabilities) + probabilities)[seen]
            )
        ).sum()

    return (
        fit,
        y,
        None,
        lambda: improvement(likelihood, np.log([fit.scale_, getattr(fit, "shape_", 1)])),
    )


def alternating(rng, size, _):
    y = draw_windows(rng, size, both_states=True)
    fit = sw.WindowAlternating().fit(y)
    parts = [family_likelihood("Weibull", y[y.state == s]) for s in (0, 1)]
    opened = [((y.state == s) & y.censoring.isin(["lc", "dc"])).sum() for s in (0, 1)]

    def likelihood(p):
        means = p[1::2] + special.gammaln(1 + np.exp(-p[::2]))
        own = sum(part(p[2 * s + 1], np.exp(p[2 * s])) for s, part in enumerate(parts))
        return own + opened @ special.log_softmax(means)

    return fit, y, None, lambda: improvement(likelihood, np.log(fit.params_))


def masses_improvement(fit, y):
    """What L-BFGS gains over our value, on dense matrices over a finer grid than ours."""
    if len(y) > 150:
        return 0.0 if fit.converged_ else np.inf
    total = (y.duration + (y.age.fillna(0) if "age" in y else 0)).to_numpy()
    unit = np.median(total)
    t = np.round(total / unit, 11 - int(np.log10(total.min() / unit)))[:, None]
    x = np.unique(np.concatenate([t[:, 0], t[:, 0] * (1 + 1e-9), [1e7 * t.max()]]))
    kind, aged = y.censoring.to_numpy()[:, None], "age" in y
    ended, running = np.isin(kind, ["nc", "lc"]), np.isin(kind, ["lc", "dc"])
    forms = np.where(
        running & (not aged),
        np.where(ended, x >= t, np.maximum(x - t, 0)),
        np.where(ended, x == t, x > t),
    )

    def loss(root):
        p = root**2 / (1 + x)
        values, mean = forms @ p, x @ p
        value = (
            np.log(values).sum() - running.sum() * np.log(mean) - (~running).sum() * np.log(p.sum())
        )
        slope = (1 / values) @ forms - running.sum() * x / mean - (~running).sum() / p.sum()
        return -value, -2 * root * slope / (1 + x)

    best = -optimize.minimize(loss, np.ones(len(x)), jac=True, method="L-BFGS-B").fun
    return best - np.log(unit) * np.sum(running & (ended | aged)) - fit.log_likelihood_


def nonparametric(rng, size, name):
    if name in ("CoxVardi", "DenbyVardi"):
        dist, observe = draw_distribution(rng), "both" if name == "CoxVardi" else "residual"
        stop = rng.choice([np.inf, 10 ** rng.uniform(-2, 0.5)])
        y = roughen(
            datasets.make_intercepted(
                dist, size, observe=observe, follow_up=stop, random_state=rng
            ),
            rng,
        )
    else:
        y = draw_windows(rng, size)
    if name == "GammaProcessHazard" and y.censoring.isin(["nc", "rc"]).any():
        y = y[y.censoring.isin(["nc", "rc"])]
    options = {
        "WindowKaplanMeier": {"direction": str(rng.choice(["forward", "backward", "both"]))},
        "DenbyVardi": {
            "correction": str(rng.choice(["auto", "flatten", "sloped", "histogram", "none"]))
        },
    }
    fit = getattr(sw, name)(**options.get(name, {})).fit(y)
    return fit, y, None, lambda: masses_improvement(fit, y) if hasattr(fit, "converged_") else 0.0


def gap_times(rng, size, prior):
    height, decay = 10 ** rng.uniform(-0.3, 1.3), 10 ** rng.uniform(0, 1.5)
    y = datasets.make_fleet(
        2 + size // 5,
        gap_effect=lambda gap: 1 + (height - 1) * np.exp(-gap / decay),
        rate=10 ** rng.uniform(-3.7, -2.5),
        risk=rng.gamma(1, 1, 2 + size // 5) if prior == "frailty" else 1,
        random_state=rng,
    )
    if rng.uniform() < 0.35:
        y = y.assign(start=np.ceil(y.start / 7), stop=np.ceil(y.stop / 7)).query("stop > start")
    unit, ended = 10.0 ** rng.choice([0, -6, 9]), y.censoring.isin(["nc", "lc"])
    y = intervals.from_start_stop(
        y.start * unit, y.stop * unit, ended, window=y.window, starts_at_event=False
    )
    X = rng.normal(size=(len(y), 1))
    n_bins = int(rng.choice([1, 3, 20]))
    if prior == "frailty":
        return sw.GapTimeCox(n_bins=n_bins, frailty="gamma").fit(X, y), y, X, lambda: 0.0
    fit = sw.GapTimeCox(prior, n_bins=n_bins, ties="breslow", unknown_age="drop").fit(X, y)
    known = y.age.notna().to_numpy()
    if prior != "flat" or known.sum() > 150:
        return fit, y, X, lambda: 0.0
    rows, x = y[known], X[known, 0]
    events = np.flatnonzero(rows.censoring == "nc")
    now = rows.stop.to_numpy()[events, None]
    at_risk = (rows.start.to_numpy() < now) & (now <= rows.stop.to_numpy())
    bins = np.searchsorted(fit.bin_edges_, now - (rows.start - rows.age).to_numpy() - 1e-9 * unit)

    def likelihood(p):
        linear = np.where(at_risk, np.append(p[:-1], 0.0)[bins] + p[-1] * x, -np.inf)
        return (
            linear[np.arange(len(events)), events].sum() - np.log(np.exp(linear).sum(axis=1)).sum()
        )

    def gain():
        found = optimize.minimize(lambda p: -likelihood(p), fit.params_, method="L-BFGS-B")
        return -found.fun - likelihood(fit.params_.to_numpy())

    return fit, y, X, gain


def spline(rng, size, _):
    """The penalised likelihood, with the fit's own basis and penalty, by Simpson's rule.

    The Weibull is no floor: the spline's hazard is constant far outside the data.
    """
    y, X = draw_windows(rng, size), None
    if rng.uniform() < 0.3:
        X = rng.normal(size=(len(y), 1))
    fit = sw.WindowSpline(str(rng.choice(["scale", "hazard"]))).fit(X, y)

    model, point = fit._result.family, fit._result.point
    t, kinds = y.duration.to_numpy(), [(y.censoring == k).to_numpy() for k in ("nc", "rc", "lc")]
    z = np.zeros((1, 0)) if X is None else (X - fit._result.center) / fit._result.spread
    core, log_t = len(model.penalty), np.log(t) - model.origin
    u = np.linspace(model.knots[0], model.knots[-1], 2001)
    basis = interpolate.CubicSpline(model.knots, model.columns, bc_type="natural")(u)

    def likelihood(p):
        eta = p[0] + z @ p[core:]
        shift, level = (0 * eta, eta) if model.proportional else (eta, np.zeros(1))
        log_h = basis @ p[1:core] + basis[:, -1] * model.tail_center - u
        ratio, at = np.exp(level), log_t - shift
        (first, last), inside = np.exp(log_h[[0, -1]]), np.clip(at, u[0], u[-1])
        H = integrate.cumulative_simpson(np.exp(log_h + u), x=u, initial=0) + first * np.exp(u[0])
        log_H, own_h = interpolate.CubicSpline(u, np.column_stack([np.log(H), log_h]))(inside).T
        own_H = ratio * (np.exp(log_H) + np.exp(own_h) * (np.exp(at) - np.exp(inside)))
        mean = np.exp(-ratio * H[-1]) / (ratio * last) - np.expm1(-ratio * H[0]) / (ratio * first)
        parts = np.exp(u[::-1] - ratio[:, None] * H[::-1])
        areas = integrate.cumulative_simpson(parts, dx=u[1] - u[0], initial=0)[:, ::-1]
        mean, own = mean + areas[:, 0], interpolate.CubicSpline(u, areas, axis=1)(inside)
        left = own[np.arange(len(t)) % len(ratio), np.arange(len(t))]
        left += np.exp(-np.maximum(ratio * H[-1], own_H)) / (ratio * last)
        left += np.maximum(np.exp(-own_H) - np.exp(-ratio * H[0]), 0) / (ratio * first)
        unit = shift + model.origin
        rows = [own_h + level - unit - own_H, -own_H, -own_H - np.log(mean) - unit]
        value = np.select(kinds, rows, np.log(left / mean)).sum()
        return value - p[:core] @ model.penalty @ p[:core] / 2

    def gain():  # Many rows with tables of their own would take minutes.
        if len(y) > 25 and X is not None and model.proportional:
            return np.nan
        unpenalised = likelihood(point) + point[:core] @ model.penalty @ point[:core] / 2
        if (error := abs(unpenalised - fit.log_likelihood_)) > 1e-4 * len(y):
            return error
        # Both likelihoods are quadratures. A gain within their difference at the fit may be that
        # of the rules' errors, and does not show that the fit missed its peak.
        return np.maximum(improvement(likelihood, point) - error, 0.0)

    return fit, y, X, gain


def competing(rng, size, _):
    """Causes drawn at random: equal shapes give the Weibull, times the causes' proportions."""
    y = draw_windows(rng, min(size, 1000))
    cause = pd.Series(rng.uniform(size=len(y)) < rng.uniform(0.05, 0.5), y.index)
    y["cause"] = cause.map({True: "a", False: "b"}).where(y.censoring.isin(["nc", "lc"]))
    if y.cause.nunique() < 2:
        raise sw.NoEstimateError
    fit, counts = sw.WindowCompetingRisks().fit(y), y.cause.value_counts()
    split = counts @ np.log(counts / counts.sum())
    return (
        fit,
        y,
        None,
        lambda: sw.WindowWeibull().fit(y).log_likelihood_ + split - fit.log_likelihood_,
    )


def boosting(rng, size, _):
    y = draw_windows(rng, min(size, 1000))
    X = rng.normal(size=(len(y), 2))
    y["duration"] *= np.exp(rng.choice([0, 1]) * np.sign(X[:, 0]))
    model = sw.WindowGradientBoosting(boost_shape=rng.uniform() < 0.5, max_iter=20, random_state=0)
    return model.fit(X, y), y, X, lambda: 0.0


def trend(rng, size, _):
    """The exponential's running rows have the same distribution under any trend in onsets."""
    y = draw_windows(rng, min(size, 1000))
    rate = 10 ** rng.uniform(-2, 1) / y.duration.mean()
    fit = sw.WindowWeibull(onset_trend=rate).fit(y)
    return fit, y, None, lambda: sw.WindowExponential().fit(y).log_likelihood_ - fit.log_likelihood_


def estimated_trend(rng, size, _):
    dist, length = draw_distribution(rng), 10 ** rng.uniform(-1, 1)
    count = int(min(size, 1000) / (1 + length / 2)) + 2
    y = datasets.make_windows(
        dist,
        distributions.Exponential(1.0),
        n_windows=count,
        length=length,
        count_empty=False,
        random_state=rng,
    )
    return sw.WindowWeibull(onset_trend="estimate").fit(y), y, None, lambda: 0.0


def recall(rng, size, _):
    """A log-normal duration with a log-normal error is log-normal."""
    sd = rng.choice([0, 10 ** rng.uniform(-2, 0)], min(size, 1000))
    t = draw_distribution(rng).rvs(len(sd), rng) * rng.lognormal(0, sd) * 10.0 ** rng.choice([0, 9])
    y = intervals.from_durations(t).assign(recall_sd=sd)
    fit = sw.WindowLogNormal().fit(y)

    def likelihood(p):
        return stats.norm.logpdf(np.log(t), p[1], np.hypot(np.exp(p[0]), sd)).sum()

    return fit, y, None, lambda: improvement(likelihood, np.log(fit.params_))


def mixture_weights(rng, size, _):
    X = pd.DataFrame({"x": rng.normal(size=min(size, 500))})
    slow = rng.uniform(size=len(X)) < special.expit(rng.choice([0, 1, 5]) * X.x)
    t = draw_distribution(rng).rvs(len(X), rng) * np.where(slow, 10 ** rng.uniform(0, 2), 1)
    y = roughen(intervals.from_durations(t), rng)
    model = sw.WindowMixture([sw.WindowLogNormal()] * 2, n_starts=4, weight_features=["x"])
    return model.fit(X, y), y, X, lambda: 0.0


def formula(rng, size, _):
    """A category of up to 60 levels, with clusters, against the same columns made by pandas."""
    y = draw_windows(rng, size)
    site = rng.integers(rng.integers(2, 3 + min(len(y) // 20, 58)), size=len(y))
    X = pd.DataFrame({"x": rng.normal(size=len(y)), "site": site.astype(str)}, y.index)
    if X.site.nunique() < 2:
        raise sw.NoEstimateError
    fit = sw.WindowWeibull(formula="x + site").fit(X, y)
    columns, likelihood = pd.get_dummies(X, drop_first=True), family_likelihood("Weibull", y)

    def gain():
        eta = np.log(fit.scale_) + columns.to_numpy(float) @ fit.coef_
        return abs(likelihood(eta, fit.shape_) - fit.log_likelihood_)

    return fit, y, X, gain


CASES = [
    *((family, name) for name in ("Exponential", "Weibull", "Gamma", "LogNormal", "Weibull")),
    (family, "LogLogistic"),
    (mixed_effects, "MixedEffects"),
    (tail, "GPDTail"),
    (tail, "GPDTail"),
    (phase_type, "PhaseType"),
    (counts, "Poisson"),
    (counts, "NegativeBinomial"),
    (alternating, "Alternating"),
    *((nonparametric, n) for n in ("WindowKaplanMeier", "WindowNPMLE", "CoxVardi", "DenbyVardi")),
    (nonparametric, "GammaProcessHazard"),
    *((gap_times, prior) for prior in ("flat", "rbf", "ou", "gamma", "frailty")),
    (family, "Family"),
    (generalized_gamma, "GeneralizedGamma"),
    (mixture, "Mixture"),
    (waits, "WaitingTimeMixture"),
    (stretched_tail, "GPDTail, stretched"),
    (spline, "Spline"),
    (competing, "CompetingRisks"),
    (boosting, "GradientBoosting"),
    (trend, "onset_trend"),
    (estimated_trend, "onset_trend, estimated"),
    (recall, "recall_sd"),
    (mixture_weights, "weight_features"),
    (formula, "formula"),
]


LABELS = [f"GapTimeCox {name}" if case is gap_times else name for case, name in CASES]


def solve(seed, label=None):
    """The estimator's name, the outcome, and what went wrong if anything did."""
    label = label or LABELS[seed % len(CASES)]
    rng, (case, name) = np.random.default_rng(seed), CASES[LABELS.index(label)]
    if case is boosting and not find_spec("lightgbm"):
        return label, "not installed", None
    size = int(10 ** rng.uniform(0.48, 3.7))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", sw.DoubtfulFitWarning)
        try:
            fit, y, X, challenge = case(rng, size, name)
            numbers = [fit.score(X, y), *getattr(fit, "params_", [])]
            errors = np.asarray(getattr(fit, "standard_errors_", []))
        except sw.NoEstimateError:
            return label, "error", None
        except Exception as error:
            refusals = "needs two states", "both running and started", "holds out whole clusters"
            if any(own in str(error) for own in refusals):
                return label, "error", None
            return label, "FAILED", f"seed {seed}: {error!r}"
    if np.isnan(numbers).any() or np.isnan(errors).any():
        return label, "FAILED", f"seed {seed}: NaN in {numbers}, {errors}"
    if caught:
        return label, "warning", None
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            gain = challenge()
        except sw.NoEstimateError:  # The simpler model has no fit to compare with.
            gain = np.nan
    if not np.isfinite(numbers).all() or gain > 1e-5:
        return label, "FAILED", f"seed {seed}: improved by {gain:.3g}, {numbers}"
    # The plain formulas here can underflow where ours do not.
    return label, "unchecked" if np.isnan(gain) else "fitted", None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1, help="the number of workers")
    parser.add_argument("names", nargs="*", help=f"any of {sorted(set(LABELS))}; by default all")
    arguments = parser.parse_args()
    names = arguments.names or LABELS
    seeds = range(arguments.first, arguments.first + arguments.problems)
    results = Parallel(arguments.jobs)(delayed(solve)(s, names[s % len(names)]) for s in seeds)
    found = pd.DataFrame(results, columns=["estimator", "outcome", "fault"])
    print(pd.crosstab(found.estimator, found.outcome, margins=True))
    for row in found.dropna().itertuples():
        print(row.estimator, row.fault)
    raise SystemExit(int(found.fault.notna().any()))
