"""Simulation studies of `GapTimeCox`, behind the figures in docs/validation.md.

    python examples/reproductions/gap_times.py [--quick] [--share 0.2] [--jobs 2] [study ...]

`--quick` runs one or two samples of each, which checks the script and measures nothing. The study
`lanl` needs the folder that SKLEARN_WINDOW_DATA names.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import sklearn_window as sw
from sklearn_window.datasets import make_fleet
from sklearn_window.gaptime import dispersion_test, proportional_hazards_test
from sklearn_window.intervals import from_events, from_start_stop

SHARE, JOBS = 1.0, 1
PRIORS = ("flat", "rbf", "ou", "gamma")
DAYS = np.array([3, 5, 7, 10, 14, 20, 30])


def repeat(sample, count):
    """The mean over seeds of what `sample(seed)` measures, with its Monte Carlo error."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
            return pd.Series(sample(seed), dtype=float)

    seeds = range(max(2, round(count * SHARE)))
    found = pd.DataFrame(Parallel(n_jobs=JOBS)(map(delayed(quietly), seeds)))
    return found.mean().map("{:.3f}".format) + found.sem().map(" ± {:.3f}".format)


def show(columns):
    print(pd.DataFrame(columns).fillna("").to_string(), flush=True)


def with_warnings(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **options), " ".join(str(each.message) for each in caught)


def fit_and_warnings(model, *data):
    return with_warnings(model.fit, *data)


def covers(table, truth):
    return float(np.mean((table.lower <= truth) & (truth <= table.upper)))


def infant(gap):
    return 1 + 11 * np.exp(-gap / 6)


def season(day, strength=0.6):
    return np.exp(strength * np.sin(2 * np.pi * day / 365.25))


def gamma_risks(rng, variance, count):
    return rng.gamma(1 / variance, variance, count) + 1e-12 if variance else np.ones(count)


def fleet():
    """Error in the log gap effect, and coverage, at the bins' centres and at 3 to 30 days."""

    def sample(options, seed):
        y, found = make_fleet(random_state=seed, **options), {}
        truth = options.get("gap_effect", infant) or np.ones_like
        for prior in PRIORS:
            fit, said = fit_and_warnings(sw.GapTimeCox(prior), y)
            effect, last = fit.gap_effect_, truth(fit.bin_centers_[-1:])
            psi = truth(fit.bin_centers_) / last
            found[prior, "rms"] = np.sqrt(np.mean(np.log(effect.estimate / psi) ** 2))
            found[prior, "bins"] = covers(effect[:-1], psi[:-1])
            for name, smooth in ("steps", False), ("smooth", True):
                found[prior, name] = covers(fit.risk_ratio(DAYS, smooth=smooth), truth(DAYS) / last)
            found[prior, "units differ"] = "units differ" in said
        found["Weibull on gaps", "shape"] = sw.WindowWeibull().fit(y.dropna(subset="age")).shape_
        return found

    designs = {
        "939 units": {},
        "22 units": {"n_units": 22, "rate": 0.005},
        "no effect, strong season": {"gap_effect": None, "season": 1.5},
        "200 units, a hump": {
            "n_units": 200,
            "gap_effect": lambda gap: 1 + gap * np.exp(-gap / 12),
        },
    }
    show({title: repeat(partial(sample, options), 200) for title, options in designs.items()})


def clusters():
    """Coverage for a null covariate and for the gap effect, in designs with few clusters."""

    def sample(n_units, size, held, weights, frailty, seed):
        rng, owner = np.random.default_rng(seed), np.arange(n_units) // size
        count = owner.max() + 1
        # Log-normal risks by cluster, which no model here assumes.
        risk = np.exp(rng.normal(0, 0.4, count))[owner]
        y = make_fleet(n_units, gap_effect=None, rate=0.01 / size**0.5, risk=risk, random_state=rng)
        x = (np.arange(count) < held if held else rng.normal(size=count))[owner]
        if size > 1:
            y["subject"] = owner[y.window]
        if weights:
            y["survey_weight"] = weights * rng.choice([2, 20], n_units)[y.window]
        X, found = pd.DataFrame({"x": x[y.window]}), {}
        for kind in ("observed", "auto"):
            fit, said = fit_and_warnings(
                sw.GapTimeCox(n_bins=1, covariance=kind, frailty=frailty), X, y
            )
            found[kind] = covers(fit.summary().loc[["x"]], 0)
        found["or warns"] = found["auto"] or bool(said)
        if not held and size == 1 and not frailty:
            y = make_fleet(n_units, gap_effect=None, rate=0.01, random_state=rng)
            if weights:
                y["survey_weight"] = weights * rng.choice([2, 20], n_units)[y.window]
            for prior in PRIORS[:2]:
                found[f"psi, {prior}"] = covers(
                    sw.GapTimeCox(prior, n_bins=4).fit(y).gap_effect_[:-1], 1
                )
        return found

    designs = {
        **{f"{n} units": (n, 1, 0, 0, None) for n in (5, 8, 15, 29)},
        **{f"held by {n} of 60 units": (60, 1, n, 0, None) for n in (1, 2, 3)},
        "120 units in 8 subjects": (120, 15, 0, 0, None),
        "200 units in 40 subjects": (200, 5, 0, 0, None),
        "the same with a frailty": (200, 5, 0, 0, "gamma"),
        "100 units, weights 2 and 20": (100, 1, 0, 1, None),
        "the weights times 1,000": (100, 1, 0, 1000, None),
        "those with a frailty": (100, 1, 0, 1000, "gamma"),
    }
    found = {title: repeat(partial(sample, *design), 400) for title, design in designs.items()}
    show(pd.DataFrame(found).T)


def frailty():
    """300 units with three events each. The early gap effect is that of the first 10 days."""

    def sample(variance, early, shape, seed):
        rng = np.random.default_rng(seed)
        risk = gamma_risks(rng, variance, 300)
        if shape == "log-normal":
            risk = np.exp(rng.normal(-0.35, 0.83, 300))
        effect = infant if early is None else lambda gap: np.where(gap <= 10, early, 1.0)
        y = make_fleet(
            300,
            gap_effect=effect,
            rate=0.003 if early == 1 else 0.0025,
            risk=risk,
            random_state=rng,
        )
        plain, said = fit_and_warnings(sw.GapTimeCox(), y)
        edges = None if early in (1, None) else [10, 30, 90, 200]
        fit = sw.GapTimeCox("flat" if edges else "rbf", bin_edges=edges, frailty="gamma").fit(y)
        truth, limits = effect(fit.bin_centers_), fit.summary().loc[["frailty_variance"]]
        return {
            "psi(7) without frailty": plain.predict_gap_effect(7),
            "warns without frailty": "units differ" in said,
            "psi(7)": fit.predict_gap_effect(7),
            "bands cover": covers(fit.gap_effect_[:-1], truth[:-1] / truth[-1]),
            "variance": fit.frailty_variance_,
            "its interval covers": covers(limits, variance) if shape == "gamma" else np.nan,
            "test rejects at 5%": fit.frailty_pvalue_ < 0.05,
        }

    designs = {
        "variance 1, psi 1": (1, 1, "gamma"),
        "variance 1, psi 3": (1, 3, "gamma"),
        "log-normal, psi 1": (1, 1, "log-normal"),
        "equal, psi 3": (0, 3, "gamma"),
        "equal, smooth psi": (0, None, "gamma"),
    }
    show({title: repeat(partial(sample, *design), 200) for title, design in designs.items()})


def clinics():
    """Coverage with a frailty of variance 1 that a clinic's patients share."""

    def sample(n_clinics, size, recurrent, seed):
        rng, clinic = np.random.default_rng(seed), np.arange(n_clinics * size) // size
        X = pd.DataFrame({"own": rng.normal(size=len(clinic)), "clinic's": clinic % 2})
        risk = gamma_risks(rng, 1, n_clinics)[clinic] * np.exp(0.4 * X.own)
        if recurrent:  # The patients also differ, which the model does not know.
            risk *= gamma_risks(rng, 0.5, len(clinic))
            y = make_fleet(len(clinic), gap_effect=None, risk=risk, random_state=rng)
        else:
            life = rng.exponential(1 / risk)
            y = from_start_stop(0, life.clip(max=2), life < 2, window=X.index)
        model = sw.GapTimeCox(n_bins=1, frailty="gamma", frailty_by="subject")
        table = model.fit(X.loc[y.window], y.assign(subject=clinic[y.window])).summary()
        truths = dict(zip(table.index, (0.4, 0, 1), strict=True))
        return {k: covers(table.loc[k], v) for k, v in truths.items()} | {
            "mean variance": model.frailty_variance_
        }

    designs = {
        "40 clinics of 10": (40, 10, False),
        "10 of 30": (10, 30, False),
        "40 of 5, recurrent": (40, 5, True),
    }
    show({title: repeat(partial(sample, *design), 200) for title, design in designs.items()})


def history():
    """A frailty of variance 1 in 100 units, with the number of earlier events as a covariate."""

    def sample(transform, seed):
        rng = np.random.default_rng(seed)
        risk = gamma_risks(rng, 1, 100)
        y = make_fleet(100, gap_effect=None, rate=0.002, risk=risk, random_state=rng)
        X = transform(y.groupby("window").cumcount()).to_frame("earlier")
        fit, said = fit_and_warnings(sw.GapTimeCox(n_bins=1, frailty="gamma"), X, y)
        covered = covers(fit.summary().iloc[-1], 1)
        return {"covers": covered, "warns": bool(said), "silent miss": not (covered or said)}

    show({f.__name__: repeat(partial(sample, f), 150) for f in (np.positive, np.log1p)})


def short():
    """`risk_ratio(smooth=True)` at a gap of 0.25, when psi = 1 + 15 exp(-gap / decay)."""

    def sample(decay, seed):
        def effect(gap):
            return 1 + 15 * np.exp(-gap / decay)

        y = make_fleet(600, gap_effect=effect, rate=0.002, random_state=seed)
        fit = sw.GapTimeCox().fit(y)
        table, said = with_warnings(fit.risk_ratio, [0.25], smooth=True)
        covered, finer = covers(table, effect(0.25)), np.geomspace(0.5, fit.bin_edges_[-1], 8)
        followed = sw.GapTimeCox("flat", bin_edges=finer).fit(y).risk_ratio([0.25], smooth=True)
        return {
            "covers": covered,
            "warns": bool(said),
            "silent miss": not (covered or said),
            "covers after the advice": covers(followed, effect(0.25)),
        }

    show({f"decay {decay}": repeat(partial(sample, decay), 100) for decay in (0.2, 0.5, 2, 6)})


def split_at(y, now):
    """The table as it stood at `now`, and the later events."""
    events = y[y.censoring.isin(["nc", "lc"])]
    past, stops = events[events.stop <= now], dict.fromkeys(y.window, now)
    known = from_events(past.stop, window=past.window, window_start=0, window_stop=stops)
    return known, events[events.stop > now]


def mains():
    """15,000 units, variance 3.3, 0.13 events each: first events in the next quarter of that."""

    def sample(seed):
        rng, found = np.random.default_rng(seed), {}
        risk = gamma_risks(rng, 3.3, 15_000)
        y = make_fleet(
            15_000, 1250, gap_effect=None, rate=1.3e-4, season=0, risk=risk, random_state=rng
        )
        past, later = split_at(y, 1000)
        for name, n_bins in ("20 bins", 20), ("one bin", 1):
            fit = sw.GapTimeCox(n_bins=n_bins, frailty="gamma").fit(past)
            never = fit.rank_units(past).query("not age_known").index
            rate = fit.predict_cumulative_baseline([1000])[0] / 1000
            expected = fit.predict_failure_probability(
                age=np.nan, horizon=250, baseline=rate, unit=never
            ).sum()
            found[name, "forecast / happened"] = ratio = expected / never.isin(later.window).sum()
            found[name, "within 15%"] = abs(ratio - 1) < 0.15
        return found

    show({"mains": repeat(sample, 40)})


def forecasts():
    """Coverage of the baseline's bands, and of forecasts for the next 90 days, in 300 units."""

    def sample(variance, seed):
        rng = np.random.default_rng(seed)
        x, risk = rng.normal(1, 1, 300), gamma_risks(rng, variance, 300)
        risk, effect = risk * np.exp(0.3 * x), lambda gap: np.where(gap <= 10, 3.0, 1.0)
        y = make_fleet(
            300, 1005, gap_effect=effect, rate=0.002, season=0, risk=risk, random_state=rng
        )
        past, later = split_at(y, 915)
        model = sw.GapTimeCox(
            "flat",
            bin_edges=[10, 60],
            unknown_age="separate",
            frailty="gamma" if variance else None,
        )
        fit, days = model.fit(x[past.window, None], past), np.array([300, 600, 915])
        units = fit.rank_units(x[past.window, None], past).sort_index()
        age, rate = (
            units.age.where(units.age_known),
            fit.predict_cumulative_baseline([915])[0] / 915,
        )
        ahead = {"age": age, "horizon": 90, "baseline": rate, "unit": units.index}
        probability = fit.predict_failure_probability(x[:, None], confidence=0.95, **ahead)
        truth = -np.expm1(-0.002 * risk * (90 + 2 * np.maximum(10 - units.age, 0)))
        counts = fit.simulate(
            x[:, None], n_draws=400, random_state=rng, **ahead
        ).draw.value_counts()
        return {
            "cumulative baseline": covers(
                fit.predict_cumulative_baseline(days, confidence=0.95), 0.002 * days
            ),
            "smooth baseline": covers(fit.predict_baseline(days[:2], confidence=0.95), 0.002),
            "a unit's probability": covers(probability, truth),
            "the fleet's count": counts.quantile(0.025) <= len(later) <= counts.quantile(0.975),
            "count forecast / happened": counts.mean() / len(later),
        }

    show({f"variance {variance}": repeat(partial(sample, variance), 200) for variance in (0, 1)})


def years():
    """`forecast` for a year from all past years, whose log baselines vary about one level."""

    def sample(n_years, deviation, seed):
        rng = np.random.default_rng(seed)
        rates = 0.4 * rng.lognormal(0, deviation, n_years + 1)
        counts = rng.poisson(200 * rates)
        time = np.repeat(np.arange(n_years), counts[:-1]) + rng.uniform(size=counts[:-1].sum())
        edges = {"window_start": 0, "window_stop": dict.fromkeys(range(200), n_years)}
        y = from_events(time, window=rng.integers(200, size=len(time)), **edges)
        fit, covered = sw.GapTimeCox(n_bins=1).fit(y), {}
        for name, starts in {"last year": n_years - 1, "all years": range(n_years)}.items():
            ahead = fit.forecast(y, horizon=1, baseline_from=starts, confidence=0.95)
            total, unit = ahead.attrs["total"], ahead.iloc[0]
            covered[f"total, {name}"] = total["lower"] <= counts[-1] <= total["upper"]
            covered[f"a unit, {name}"] = unit.expected_lower <= rates[-1] <= unit.expected_upper
        return covered

    designs = [(5, 0), (3, 0.3), (5, 0.3), (10, 0.3), (20, 0.3)]
    show({f"{k} years, sd {sd}": repeat(partial(sample, k, sd), 300) for k, sd in designs})


def seasons():
    """`forecast` for 90 days from the baseline of a year before, in seasonal fleets of 400."""

    def sample(variance, now, by, seed):
        rng, owner = np.random.default_rng(seed), np.arange(400) // (10 if by == "subject" else 1)
        x = rng.normal(size=400)
        risk = gamma_risks(rng, variance, 400)[owner] * np.exp(0.3 * x)
        y = make_fleet(400, now + 90, rate=0.002, risk=risk, random_state=rng)
        past, later = split_at(y, now)
        if by == "subject":
            past["subject"] = owner[past.window]
        data = x[past.window, None], past
        fit = sw.GapTimeCox(frailty="gamma" if variance else None, frailty_by=by).fit(*data)
        ahead = fit.forecast(*data, horizon=90, baseline_from=now - 365.25, confidence=0.95)
        total, some = ahead.attrs["total"], ahead.sort_index().iloc[:50]
        ages = fit.rank_units(*data).age.sort_index().to_numpy()[:50]
        probability, expected = true_future(ages, 0.002 * risk[:50], now)
        return {
            "total forecast": total["expected"],
            "total observed": len(later),
            "their difference": total["expected"] - len(later),
            "the total's interval covers": total["lower"] <= len(later) <= total["upper"],
            "units with an event, forecast": ahead.probability.sum(),
            "units with an event, observed": later.window.nunique(),
            "a unit's probability is covered": probability_in(some, "probability", probability),
            "its expected number is covered": probability_in(some, "expected", expected),
        }

    def probability_in(table, name, truth):
        return np.mean((table[f"{name}_lower"] <= truth) & (truth <= table[f"{name}_upper"]))

    def true_future(age, rate, now, step=0.25):
        """By following the distribution of each unit's time since its last event."""
        times = np.arange(step / 2, 90, step)
        renewed, first = np.zeros((len(age), len(times))), np.ones(len(age))
        expected = np.zeros(len(age))
        for k, time in enumerate(times):
            hazard = rate * season(now + time) * step
            new = first * hazard * infant(age + time)
            again = renewed[:, :k] * hazard[:, None] * infant(time - times[:k])
            first, renewed[:, :k] = first - new, renewed[:, :k] - again
            renewed[:, k] = new + again.sum(axis=1)
            expected += renewed[:, k] * (1 + hazard * infant(0) / 2)
        return 1 - first, expected

    designs = {
        "high season": (0, 770, "window"),
        "low season": (0, 960, "window"),
        "frailty 0.5": (0.5, 770, "window"),
        "shared by 10": (0.5, 915, "subject"),
    }
    show({title: repeat(partial(sample, *design), 200) for title, design in designs.items()})


def checks():
    """How often `proportional_hazards` fails: first where it holds, then where it does not."""

    def lives(count, early, share, seed):
        """The covariate's hazard ratio is `early` until time 0.5, and then 1.5."""
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=count) < share
        life = rng.exponential(np.where(x, 1 / early, 1.0))
        life = np.where(life < 0.5, life, 0.5 + rng.exponential(np.where(x, 1 / 1.5, 1.0)))
        y = from_start_stop(0, life.clip(max=2), life < 2, window=range(count))
        X = np.column_stack([x, rng.normal(size=count), rng.lognormal(size=count)])
        return {"fails": sw.GapTimeCox(n_bins=1).fit(X, y).checks_.failed["proportional_hazards"]}

    def fleets(count, variance, options, change, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=count)
        risk = gamma_risks(rng, variance, count) * np.exp(0.3 * x)
        rate = 0.002 if count > 50 else 0.006
        y = change(make_fleet(count, rate=rate, risk=risk, random_state=rng))
        fit = sw.GapTimeCox(**options).fit(x[y.window, None], y)
        return {"fails": fit.checks_.failed["proportional_hazards"]}

    def daily(y):
        y = y.assign(start=np.ceil(y.start), stop=np.ceil(y.stop)).query("stop > start")
        event = y.censoring.isin(["nc", "lc"])
        return from_start_stop(y.start, y.stop, event, window=y.window, starts_at_event=False)

    def surveyed(y):
        return y.assign(survey_weight=1 + 9 * (y.window % 4 == 0))

    same = pd.DataFrame.copy
    designs = {
        "30 lives": partial(lives, 30, 1.5, 0.5),
        "300 lives, 5% exposed": partial(lives, 300, 1.5, 0.05),
        "1,000 lives": partial(lives, 1000, 1.5, 0.5),
        "20 units": partial(fleets, 20, 0, {}, same),
        "300 units": partial(fleets, 300, 0, {}, same),
        "by date": partial(fleets, 300, 0, {}, daily),
        "survey weights": partial(fleets, 300, 0, {}, surveyed),
        "a frailty": partial(fleets, 300, 0.5, {"frailty": "gamma", "n_bins": 10}, same),
        "a frailty ignored, one bin": partial(fleets, 300, 0.5, {"n_bins": 1}, same),
        "1,000 lives, ratio 2 then 1.5": partial(lives, 1000, 2, 0.5),
        "1,000 lives, ratio 3 then 1.5": partial(lives, 1000, 3, 0.5),
    }
    show(pd.DataFrame({title: repeat(design, 400) for title, design in designs.items()}).T)


def tests():
    """How often each test rejects at 5%, in 300 units with a season and staggered windows."""

    def sample(seed):
        rng, found = np.random.default_rng(seed), {}
        opens, x = rng.uniform(0, 700, 300), rng.normal(size=300)
        for variance in 0, 0.5:
            risk = gamma_risks(rng, variance, 300)
            y = make_fleet(300, gap_effect=None, rate=0.01, season=1.5, risk=risk, random_state=rng)
            start, stop = (
                np.maximum(y.start, opens[y.window]),
                np.minimum(y.stop, opens[y.window] + 200),
            )
            event, kept = y.censoring.isin(["nc", "lc"]) & (stop == y.stop), stop > start
            y = from_start_stop(
                start[kept], stop[kept], event[kept], window=y.window[kept], starts_at_event=False
            )
            X = x[y.window, None]
            fit = sw.GapTimeCox(n_bins=4, frailty="gamma" if variance else None).fit(X, y)
            drift = proportional_hazards_test(fit, X, y).pvalue < 0.05
            found[variance, "dispersion_test"] = dispersion_test(y).pvalue < 0.05
            found |= {(variance, f"drift of {name}"): each for name, each in drift.items()}
        return found

    show({"by frailty variance": repeat(sample, 400)})


def lanl():
    """Node failures in system 20 at Los Alamos: what is left of the gap effect if nodes differ."""
    path = Path(os.environ.get("SKLEARN_WINDOW_DATA", ""), "lanl_failures.csv")
    if not path.exists():
        print("Skipped: lanl_failures.csv is not in the folder SKLEARN_WINDOW_DATA.")
        return
    log = pd.read_csv(path).query("System == 20")
    y = from_events(
        log["Prob Started"],
        window=log.nodenum,
        window_start="2001-12-01",
        window_stop="2005-10-01",
        resume=log["Prob Fixed"],
        unit="D",
        merge_overlaps=True,
    )
    ratios = {}
    for name, options in {"equal nodes": {}, "frailty": {"frailty": "gamma"}}.items():
        fit, said = fit_and_warnings(sw.GapTimeCox(**options), y)
        table, checks = with_warnings(fit.risk_ratio, [0.5, 1, 7, 30, 90], smooth=True)
        ratios[name] = table.drop(columns="se")
        print(f"{name}: {said or 'The fit does not warn.'} {checks}")
    summary = with_warnings(fit.summary)[0]
    print(pd.concat(ratios, axis=1).round(2), summary.tail(2).round(2), sep="\n")
    print(f"p = {fit.frailty_pvalue_:.1g}", fit.frailties_.nlargest(3).round(1).to_dict())


if __name__ == "__main__":
    studies = {f.__name__: f for f in (fleet, clusters, frailty, clinics, history, short)}
    studies |= {f.__name__: f for f in (mains, forecasts, years, seasons, tests, checks, lanl)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--share", type=float, default=1.0, help="of the full number of samples")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("studies", nargs="*", help=f"any of {list(studies)}; by default all")
    arguments = parser.parse_args()
    SHARE, JOBS = 0.0 if arguments.quick else arguments.share, arguments.jobs
    for name in arguments.studies or studies:
        print(f"\n{name}: {studies[name].__doc__}", flush=True)
        studies[name]()
