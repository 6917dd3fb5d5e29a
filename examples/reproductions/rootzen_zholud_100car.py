"""Section 4 and Figures 3 and 4 of Rootzén and Zholud (2015), beside our results.

    python examples/reproductions/rootzen_zholud_100car.py [--data-home DIR] [--figures DIR]

The data are downloaded unless DIR holds them. Confidence intervals are plain Wald ones here, as
in the paper. If DIR also holds event_glances.csv, the study's glance sequences around crashes, the
script adds what those glances end on.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import sklearn_window as sw
from sklearn_window import WindowGPDTail, WindowWeibull
from sklearn_window.datasets import fetch_100car
from sklearn_window.model_selection import WindowKFold, compare_models
from sklearn_window.plotting import FitDisplay


def wald(fit, name):
    estimate, se = fit.summary().loc[name, ["estimate", "se"]]
    return f"{estimate:.3f} ({estimate - 1.96 * se:.3f}, {estimate + 1.96 * se:.3f})"


def both(fit):
    return f"{fit.shape_:.3f}, {fit.scale_:.3f}"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data-home")
parser.add_argument("--figures", type=Path, help="save the figures here instead of showing them")
arguments = parser.parse_args()

glances, tasks = (fetch_100car(kind, arguments.data_home) for kind in ("glances", "tasks"))
first = {"intervals": "first"}  # The files hold only the first interval of each clip.
exact = {"resolution": "exact", **first}  # The paper reads the times as exact.
weibull, task_weibull = (WindowWeibull(**exact).fit(y) for y in (glances, tasks))
glance_tail, task_tail = (WindowGPDTail(2.0, **exact).fit(y) for y in (glances, tasks))
exponential_tail = WindowGPDTail(2.0, shape=0, **exact).fit(glances)

print("Model checks")
for name, y, fits in [
    (
        "Glances",
        glances,
        {"Weibull": weibull, "tail": glance_tail, "exponential tail": exponential_tail},
    ),
    ("Tasks", tasks, {"Weibull": task_weibull, "tail": task_tail}),
]:
    fits["spline"] = sw.WindowSpline(resolution=0.1, **first).fit(y)
    fits["spline, started rows"] = sw.WindowSpline(resolution=0.1, onset_trend="any").fit(y)
    for model, fit in fits.items():
        for check in fit.checks_.itertuples():
            result = "FAILED" if check.failed else "passed"
            print(f"  {name:9}{model:22}{check.Index:14}{result}  p = {check.pvalue:.2g}")
print(
    "The confidence intervals of a fit that fails may be wrong. Even the spline fails unless the\n"
    "running rows are left out: they do not follow the started rows' residual distribution.\n"
)
# The paper's models are kept as they are, and each summary would repeat what was just printed.
warnings.simplefilter("ignore", sw.ModelCheckWarning)

for row in [
    ("", "paper", "ours"),
    ("Glances: Weibull shape, scale", "1.39, 0.99", both(weibull)),
    ("  longer than 2 s", "124", glance_tail.n_exceedances_),
    ("  tail shape", "0.13 (-0.07, 0.33)", wald(glance_tail, "shape")),
    ("  tail scale", "1.09 (0.72, 1.46)", wald(glance_tail, "scale")),
    ("  exponential tail scale", "1.30 (1.05, 1.57)", wald(exponential_tail, "scale")),
    ("  probability of over 2 s", "0.048 (0.038, 0.058)", wald(glance_tail, "tail_probability")),
    ("Tasks: Weibull shape, scale", "1.16, 1.26", both(task_weibull)),
    ("  the same, ignoring censoring", "", both(WindowWeibull(**exact).fit(tasks.duration))),
    ("  longer than 2 s", "424", task_tail.n_exceedances_),
    ("  tail shape", "0.03 (-0.11, 0.17)", wald(task_tail, "shape")),
    ("  tail scale", "1.84 (1.51, 2.17)", wald(task_tail, "scale")),
    ("  probability of over 2 s", "0.17 (0.16, 0.19)", wald(task_tail, "tail_probability")),
]:
    print("{:32}{:24}{}".format(*row))
print("\nThe paper's Weibull for the tasks is the fit that ignores censoring.")

print("\nThe times are counts of 0.1 s frames. Allowing for that:")
for name, y in {"glances": glances, "tasks": tasks}.items():
    for model in WindowWeibull(**first), WindowGPDTail(2.0, **first):
        plain, framed = (model.set_params(resolution=r).fit(y).summary() for r in ("exact", 0.1))
        moves = ((framed.estimate - plain.estimate) / plain.se).map("{:+.1f} se".format)
        found = framed.estimate.map("{:.3f} ".format) + moves
        print(f"  {name}, {type(model).__name__}:", found.to_dict())


def rivals(**options):
    return {
        "exponential": sw.WindowExponential(**options),
        "Weibull": WindowWeibull(**options),
        "gamma": sw.WindowGamma(**options),
        "log-normal": sw.WindowLogNormal(**options),
        "log-logistic": sw.WindowLogLogistic(**options),
        "generalised gamma": sw.WindowGeneralizedGamma(**options),
        "two log-normals": sw.WindowMixture([sw.WindowLogNormal()] * 2, **options),
        "four phases": sw.WindowPhaseType(4, **options),
        "spline": sw.WindowSpline(**options),
        "tail over 2 s": WindowGPDTail(2.0, **options),
        "Kaplan-Meier": sw.WindowKaplanMeier(**options),
        "NPMLE": sw.WindowNPMLE(**options),
    }


with warnings.catch_warnings():
    # The phases need not be identified, since only their distribution is scored.
    warnings.filterwarnings("ignore", ".*do not determine all 4 phases")
    for name, y in {"glances": glances, "tasks": tasks}.items():
        folds = WindowKFold(shuffle=True, random_state=0)
        table = compare_models(rivals(resolution=0.1), y, cv=folds).round(4)
        for label, resolution in {"AIC, frames": 0.1, "AIC, exact": "exact"}.items():
            families = list(rivals(resolution=resolution).items())[:-3]
            table[label] = pd.Series({k: round(model.fit(y).aic_, 1) for k, model in families})
        print(f"\nHeld-out {name}, as frames", table.to_string(), sep="\n")


def what_glances_end_on(path):
    """Competing risks for the glance sequences around crashes and near-crashes."""
    records = pd.read_csv(path)
    place = records.location.str.lower()
    y = sw.intervals.from_spans(
        records.begin_sync / 10,
        duration=records.duration / 10,
        window=records.event_id,
        window_start="first",
        window_stop="last",
        state=place,
        unknown="no video",
    )
    y = sw.intervals.merge_gaps(y, 0)
    following = sw.intervals.next_state(y)
    y["cause"] = following.map(lambda s: "road" if s == "forward" else "elsewhere", "ignore")
    y = y[y.state != "forward"].drop(columns="state")
    fit = sw.WindowCompetingRisks(sw.WindowLogLogistic(resolution=0.1)).fit(y)
    print("\nWhere the eyes go after a glance away from the road ahead", sw.report(fit), sep="\n")
    print(
        "These clips were cut around crashes and near-crashes, so they are not stationary.\n"
        "The fit describes such moments, not ordinary driving."
    )


if arguments.data_home and (events := Path(arguments.data_home) / "event_glances.csv").exists():
    what_glances_end_on(events)

figure_3 = FitDisplay.from_estimator(weibull, glances).figure_
figure_3.suptitle("Figure 3: glances and the fitted Weibull")
figure_4, axes = plt.subplots(2, 2, figsize=(9.6, 7.5), layout="constrained")
FitDisplay.from_estimator(glance_tail, glances, ax=axes[0])
FitDisplay.from_estimator(task_tail, tasks, ax=axes[1])
figure_4.suptitle("Figure 4: glances (top) and tasks (bottom) over 2 s, and the fitted tails")
if arguments.figures:
    figure_3.savefig(arguments.figures / "figure_3.png")
    figure_4.savefig(arguments.figures / "figure_4.png")
else:
    plt.show()
