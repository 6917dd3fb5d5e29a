"""Bias and coverage of WindowMultiState's two tables, its occupancy, and its speed.

    python examples/benchmarks/states.py [--quick] [--samples N] [section ...]

`simulated` watches a process of three states for 4,000 mean durations in all. Its durations depend
on the next state, and one move has the probability 0.002, so that a sample holds about two of it.
The bias of that move is measured against the count of it, whose expectation is known.

`sleep` closes each real night into a circle, without its first and last runs, so that the process
is exactly stationary and the truth can be counted. A sample draws 40 nights in proportion to their
length, and ten clips of 20 minutes from each. The nights are the Dreem Open Datasets, as scored by
their first scorer. They are read from `records/sleep.csv.gz` in SKLEARN_WINDOW_DATA, or in
../shared/data, and are skipped without it.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import sklearn_window as sw
from sklearn_window.distributions import Gamma, LogNormal, Weibull

DATA = os.environ.get(
    "SKLEARN_WINDOW_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"
)
SLEEP, EPOCH = Path(DATA) / "records" / "sleep.csv.gz", 0.5
LAWS = {  # Each state's mean is about 1.
    "a": {"b": LogNormal(0.6, 0.5), "c": LogNormal(0.6, 1.4)},
    "b": {"a": Weibull(0.9, 0.7), "c": Weibull(1.3, 1.7)},
    "c": {"a": Gamma(3, 0.33), "b": Gamma(3, 0.6)},
}
MOVES = pd.DataFrame([[0, 0.6, 0.4], [0.7, 0, 0.3], [0.998, 0.002, 0]], list(LAWS), list(LAWS))
TIME_WATCHED = 4000


def windows(length, seed, total=TIME_WATCHED):
    count = round(total / length)
    return sw.datasets.make_states(LAWS, MOVES, n_windows=count, length=length, random_state=seed)


def as_entries(states, moves):
    """One Series from states x quantities and from x to."""
    moves = moves.stack()
    return pd.concat([states.stack(), moves[[origin != to for origin, to in moves.index]]])


def simulated_truth():
    def survival(state, t):
        return sum(MOVES.loc[state, to] * law.sf(t) for to, law in LAWS[state].items())

    mean = np.array([sum(MOVES.loc[i, j] * law.mean() for j, law in LAWS[i].items()) for i in LAWS])
    visits = np.linalg.matrix_power(MOVES.to_numpy(), 500)[0]
    rate = visits / (visits @ mean)
    median = [brentq(lambda t, s=state: survival(s, t) - 0.5, 0.01, 10) for state in LAWS]
    states = {"mean": mean, "median": median, "share": rate * mean, "rate": rate}
    return as_entries(pd.DataFrame(states, list(LAWS)), MOVES)


def study(title, draw, truth, samples, control=None):
    """`control` gives, from a table, noise of mean zero that some estimates share."""
    errors, covered, failed = [], [], []
    for seed in range(samples):
        y = draw(seed)
        page = sw.report(sw.WindowMultiState().fit(y))
        table = pd.concat([page.states, page.transitions]).loc[truth.index]
        errors.append((table.estimate - truth).sub(control(y) if control else 0, fill_value=0))
        covered.append((table.lower <= truth + 1e-9) & (truth - 1e-9 <= table.upper))
        failed.append(page.checks.failed)
    relative = pd.DataFrame(errors)[truth.index] / truth.where(truth > 0)
    table = {
        "truth": truth,
        "bias": relative.mean(),
        "its error": relative.sem(),
        "covers": pd.DataFrame(covered).mean(),
    }
    print(f"\n{title}: {samples} samples of about {len(y):,} rows")
    print(pd.DataFrame(table).round(4).to_string())
    print("Checks failed:", pd.DataFrame(failed).astype(float).mean().round(3).to_dict())


def simulated(samples):
    truth = simulated_truth()

    def rare_count(y):
        count = np.sum((y.state == "c") & (sw.intervals.next_state(y) == "b"))
        return pd.Series(
            {("c", "b"): count / (TIME_WATCHED * truth["c", "rate"]) - truth["c", "b"]}
        )

    for length in 1, 4, 20:
        title = f"Windows of {length} mean duration(s)"
        study(title, lambda seed, length=length: windows(length, seed), truth, samples, rare_count)


def occupancy(samples):
    """Against the visits of one long simulation that had reached the age."""
    times, rows = np.array([0.1, 0.5, 1, 2, 5]), {}
    long = windows(1000, 0, total=min(4000 * samples, 2_000_000))
    clock, state = (1000 * long.window + long.start).to_numpy(), long.state.to_numpy()
    for length in 1, 4, 20:
        fit = sw.WindowMultiState().fit(windows(length, 1, total=min(200 * samples, 100_000)))
        for age in 0, 1:
            errors = []
            for now in LAWS:
                chosen = (state == now) & (long.duration > age) & long.start.between(1e-9, 900)
                later = state[np.searchsorted(clock, clock[chosen, None] + age + times) - 1]
                paths = [(later == each).mean(axis=0) for each in LAWS]
                errors.append(fit.predict_occupancy(times=times, state=now, age=age)[0] - paths)
            rows[length, age] = np.abs(errors).max()
    print("\nThe greatest error in the occupancy")
    print(pd.Series(rows).rename_axis(["window", "age"]).unstack().round(4).to_string())


def read_nights():
    runs = pd.read_csv(SLEEP)
    by_night = runs.groupby("night")
    is_edge = (by_night.cumcount() == 0) | (by_night.cumcount(ascending=False) == 0)
    return runs.assign(stage=runs.stage.mask(is_edge, "unscored"))


def counted_truth(circles):
    runs = []
    for stages in circles:
        starts = np.flatnonzero(stages != np.roll(stages, 1))
        epochs = np.diff(starts, append=starts[0] + len(stages))
        columns = {"state": stages[starts], "to": np.roll(stages[starts], -1)}
        runs.append(pd.DataFrame({**columns, "duration": EPOCH * epochs}))
    runs = pd.concat(runs, ignore_index=True)
    durations, total = runs.groupby("state").duration, runs.duration.sum()
    states = {
        "mean": durations.mean(),
        "median": durations.quantile(0.5, interpolation="lower"),
        "share": durations.sum() / total,
        "rate": durations.size() / total,
    }
    return as_entries(pd.DataFrame(states), pd.crosstab(runs.state, runs.to, normalize="index"))


def sleep(samples):
    if not SLEEP.exists():
        print(f"\nThe clips of sleep are skipped, since {SLEEP} is absent.")
        return
    circles = [
        np.repeat(runs.stage.to_numpy(), np.rint((runs.stop - runs.start) / EPOCH).astype(int))
        for _, runs in read_nights().query("stage != 'unscored'").groupby("night")
    ]
    lengths = np.array([len(each) for each in circles])

    def clips(seed):
        rng = np.random.default_rng(seed)
        stages = [
            circles[night].take(rng.integers(lengths[night], size=(10, 1)) + range(40), mode="wrap")
            for night in rng.choice(len(circles), 40, p=lengths / lengths.sum())
        ]
        clip = np.arange(np.size(stages)) // 40
        return sw.intervals.from_signal(
            np.ravel(stages), window=clip, subject=clip // 10, period=EPOCH, state=None, epochs=True
        )

    study("Clips of 20 minutes of real sleep", clips, counted_truth(circles), samples)


def speed(samples):
    """Processor time, the least of three runs."""

    def seconds(function):
        times = []
        for _ in range(min(samples, 3)):
            begun = time.process_time()
            function()
            times.append(time.process_time() - begun)
        return min(times)

    cases, rows = {}, {}
    for length, total in [(1, 4000), (20, 4000), (1, 50_000), (20, 50_000)][
        : 1 if samples < 9 else 4
    ]:
        y = windows(length, 0, total).assign(x=lambda y: np.sin(y.window))
        cases[f"windows of {length}, {len(y):,} rows"] = y, None, None
        cases[f"windows of {length}, {len(y):,} rows, a covariate"] = y, None, "x"
    if SLEEP.exists():
        runs = read_nights()
        closes = runs.groupby("night").stop.transform("max")
        y = sw.intervals.from_transitions(
            runs.start, runs.stage, window=runs.night, window_stop=closes, unknown="unscored"
        )
        cases["80 nights by group"] = y.assign(group=runs.group, epoch_period=EPOCH), "group", None
    for name, (y, strata, formula) in cases.items():
        joint = sw.WindowMultiState(sw.WindowSpline(strata=strata), formula=formula)
        alone, tables = sw.WindowSpline(strata=strata, formula=formula), list(y.groupby("state"))
        rows[name] = {
            "all states": seconds(lambda: joint.fit(y)),  # noqa: B023
            "a spline each": seconds(lambda: [alone.fit(own) for _, own in tables]),  # noqa: B023
        }
    table = pd.DataFrame(rows).T.assign(ratio=lambda t: t["all states"] / t["a spline each"])
    print(f"\nSeconds\n{table.round(2).to_string()}")


if __name__ == "__main__":
    sections = {each.__name__: each for each in (simulated, occupancy, sleep, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
    for name in arguments.sections:
        sections[name](2 if arguments.quick else arguments.samples)
