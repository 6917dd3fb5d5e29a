"""The coverage of `WindowGPDTail`'s 95% confidence intervals under coarse times and trends.

Each design is simulated as a raw process. The script prints the proportion of samples whose
interval holds the truth, and the proportion that got a warning. `--quick` runs a few samples.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import sklearn_window as sw
from sklearn_window.inference import profile_interval, quantile_band

TRUTH, THRESHOLD, SLOPE, ROWS = stats.genpareto(0.1, scale=4), 6.0, 0.4, 1000
AT = pd.DataFrame({"x": [1.0]})

DESIGNS = {
    "frames, stays that keep zeros": {"frames": True, "zeros": True},
    "bands of width 2 on a grid": {"width": 2},
    "bands of width 2 at random": {"width": 2, "shifted": True},
    "onsets grow at the rate 0.1, given": {"trend": 0.1, "onset_trend": 0.1},
    "onsets grow at the rate 0.1, 'any'": {"trend": 0.1, "onset_trend": "any"},
    "time ratios, exact times": {"slope": SLOPE},
    "time ratios, frames": {"slope": SLOPE, "frames": True},
    "time ratios, frames that keep zeros": {"slope": SLOPE, "frames": True, "zeros": True},
    "time ratios, bands of width 2": {"slope": SLOPE, "width": 2},
}


def simulate(rng, slope=0.0, trend=0.0, frames=False, zeros=False, width=None, shifted=False, **_):
    """The intervals that meet one window. Frames are one time unit apart."""
    length, past = 400 if width else 25, 150
    low, high = (np.exp(trend * t) for t in (-past, length))
    if trend:
        onset = np.log(rng.uniform(low, high, ROWS)) / trend
    else:
        onset = rng.uniform(-past, length, ROWS * (past + length) // length)
    x = rng.uniform(-1, 1, len(onset))
    end = onset + TRUTH.rvs(len(onset), random_state=rng) * np.exp(slope * x)
    first, last = np.maximum(onset, 0), np.minimum(end, length)
    duration = np.floor(last) - np.ceil(first) + 1 if frames else last - first
    kind = np.array(["nc", "rc", "lc", "dc"])[2 * (onset < 0) + (end > length)]
    y = pd.DataFrame({"duration": duration, "censoring": kind, "x": x})
    if width:
        shift = rng.uniform(0, width, len(y)) * shifted
        edge = np.floor((duration + shift) / width) * width - shift
        y["duration"] = np.where(end > length, duration, np.maximum(edge, 0))
        y["duration_upper"] = np.where(end > length, np.nan, edge + width)
    y = y[(end > 0) & (zeros | (duration > 0))]
    return y.assign(span_period=1.0) if zeros else y


def one_sample(seed, design):
    y, slope = simulate(np.random.default_rng(seed), **design), design.get("slope", 0.0)
    model = sw.WindowGPDTail(
        THRESHOLD,
        resolution=1 if design.get("frames") else "exact",
        onset_trend=design.get("onset_trend", 0.0),
        **({"covariates": "scale", "formula": "x"} if slope else {}),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = model.fit(y).summary()[["lower", "upper"]]
        table.loc["q99"] = quantile_band(model, AT if slope else None, q=0.99).iloc[0, 1:]
        if slope and not design.keys() & {"frames", "width"}:
            table.loc["x, rank test"] = profile_interval(model, y, parameter="x")
            table.loc["q99, profile"] = profile_interval(model, y, quantile=0.99, at=AT)
    far = TRUTH.ppf(0.99) * np.exp(slope)
    truth = {"shape": 0.1, "scale": 4.6, "tail_probability": TRUTH.sf(THRESHOLD), "x": slope}
    truth = pd.Series(truth | {"q99": far, "q99, profile": far, "x, rank test": slope})[table.index]
    return {**((table.lower < truth) & (truth < table.upper)), "warned": bool(caught)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    count = 5 if parser.parse_args().quick else 200
    rows = {
        name: pd.DataFrame([one_sample(seed, design) for seed in range(count)]).mean()
        for name, design in DESIGNS.items()
    }
    print(f"{count} samples of about {ROWS:,} rows")
    print(pd.DataFrame(rows).T.round(2).to_string(na_rep=""))
