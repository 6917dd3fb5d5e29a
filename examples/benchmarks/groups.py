"""Coverage of `inference.contrast`, and the level and power of the test of equal curves.

    python examples/benchmarks/groups.py [--samples 1000] [--quick] [design ...]

Onsets are a Poisson process, and the rows are what windows see of the intervals, so that long ones
are over-represented. Each group's durations are Weibull, times a factor exp(sd * z) with a standard
normal z. That is a covariate of the row, or belongs to a subject who has rows in both groups.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import gamma, gammainc

import sklearn_window as sw

Groups = dict[str, tuple[float, float]]  # The shape and the mean, at z = 0.
DIFFERENT: Groups = {"a": (1.0, 1.0), "b": (1.8, 1.4)}
EQUAL: Groups = {"a": (1.4, 1.0), "b": (1.4, 1.0)}
CROSSING: Groups = {"a": (1.1, 1.0), "b": (1.7, 1.0)}
TIME, HORIZON, PAST = 1.0, 2.0, 40.0
QUANTITIES = {
    "mean": {},
    "median": {"q": 0.5},
    "restricted mean": {"horizon": HORIZON},
    "survival": {"times": TIME},
}


class Design(NamedTuple):
    model: object
    n_windows: int
    length: float
    sd: float = 0.0
    by_subject: bool = False
    running_only: bool = False

    def draw(self, groups: Groups, rng: np.random.Generator) -> pd.DataFrame:
        """Every window sees both groups."""
        of_window, tables = rng.normal(size=self.n_windows), []
        for name, (shape, mean) in groups.items():
            counts = rng.poisson(PAST + self.length, self.n_windows)
            window = np.repeat(np.arange(self.n_windows), counts)
            z = of_window[window] if self.by_subject else rng.normal(size=len(window))
            onset = rng.uniform(-PAST, 0 if self.running_only else self.length, len(window))
            scale = mean / gamma(1 + 1 / shape) * np.exp(self.sd * z)
            end = onset + scale * rng.weibull(shape, len(window))
            kind = np.array(["nc", "rc", "lc", "dc"])[2 * (onset < 0) + (end > self.length)]
            duration = np.minimum(end, self.length) - np.maximum(onset, 0)
            table = {"duration": duration, "censoring": kind, "group": name, "z": z}
            tables.append(pd.DataFrame(table | {"subject": window})[end > 0])
        y = pd.concat(tables, ignore_index=True)
        return y if self.by_subject else y.drop(columns="subject")

    def truth(self, shape: float, mean: float) -> np.ndarray:
        """The `QUANTITIES` of one group, over the distribution of z."""
        z, weight = np.polynomial.hermite_e.hermegauss(40)
        means, weight = mean * np.exp(self.sd * z), weight / weight.sum()
        scale = means / gamma(1 + 1 / shape)

        def survival(time: float) -> float:
            return weight @ np.exp(-((time / scale) ** shape))

        area = weight @ (means * gammainc(1 / shape, (HORIZON / scale) ** shape))
        median = brentq(lambda time: survival(time) - 0.5, 0.01, 10)
        return np.array([weight @ means, median, area, survival(TIME)])


WEIBULL, SPLINE = sw.WindowWeibull(strata="group"), sw.WindowSpline(strata="group")
DESIGNS = {
    "Weibull, short windows": Design(WEIBULL, 150, 1),
    "Weibull, running rows only": Design(WEIBULL, 400, 5, running_only=True),
    "Weibull, a covariate": Design(sw.WindowWeibull(strata="group", formula="z"), 150, 1, 0.5),
    "spline, short windows": Design(SPLINE, 100, 2.5),
    "spline, 40 shared subjects": Design(SPLINE, 40, 6, 0.4, by_subject=True),
    "Kaplan-Meier, 40 shared subjects": Design(
        sw.WindowKaplanMeier(strata="group"), 40, 6, 0.4, by_subject=True
    ),
}


def measure(design: Design, n_samples: int) -> dict[str, float]:
    rng, covered = np.random.default_rng(0), {}
    first, second = (design.truth(*group) for group in DIFFERENT.values())
    for _ in range(n_samples):
        y = design.draw(DIFFERENT, rng)
        fit = design.model.fit(y)
        for ratio, truths in (False, second - first), (True, second / first):
            for (name, options), truth in zip(QUANTITIES.items(), truths, strict=True):
                at = {"group": list(DIFFERENT)}
                row = sw.inference.contrast(fit, y, at=at, ratio=ratio, **options).iloc[0]
                # A Kaplan-Meier curve that does not reach zero has no mean.
                hit = row.lower <= truth <= row.upper if np.isfinite(row.estimate) else np.nan
                covered.setdefault(f"{name}, {'ratio' if ratio else 'difference'}", []).append(hit)
    results = {name: np.mean(hits) for name, hits in covered.items()}
    for name, groups, count in ("level", EQUAL, n_samples), ("power", CROSSING, 1 + n_samples // 5):
        fits = (design.model.fit(design.draw(groups, rng)) for _ in range(count))
        results[name] = np.mean([sw.report(fit).terms.pvalue["group"] < 0.05 for fit in fits])
    return {"samples": n_samples, "rows": len(y), **results}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"some of {list(DESIGNS)}")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="one sample of each design")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
    count = 1 if options.quick else options.samples
    columns = {name: measure(DESIGNS[name], count) for name in options.designs or DESIGNS}
    print(pd.DataFrame(columns).round(3).to_string())
