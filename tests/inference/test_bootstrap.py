import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window.baselines import LifelinesWeibull
from sklearn_window.datasets import make_fleet, make_intercepted, make_windows
from sklearn_window.distributions import Exponential, Poisson, Weibull
from sklearn_window.inference import bootstrap
from sklearn_window.intervals import from_durations, from_signal
from sklearn_window.model_selection import WindowKFold


def everything(model):
    fit = model[-1] if hasattr(model, "steps") else model
    return np.concatenate(
        [fit.params_, fit.standard_errors_, [fit.log_likelihood_, fit.counts_["nc"]]]
    )


@pytest.mark.parametrize(
    "model",
    [
        sw.WindowWeibull(),
        sw.WindowGamma(intervals="first"),
        sw.WindowGPDTail(1.0),
        sw.GapTimeCox("flat", n_bins=3),
    ],
    ids=repr,
)
def test_fast_refits_equal_fits_to_relabelled_tables(model, windows):
    y = make_fleet(100, random_state=0) if isinstance(model, sw.GapTimeCox) else windows
    X = np.random.default_rng(0).normal(size=(len(y), 1))
    options = {"n_resamples": 5, "random_state": 0}
    fast, plain = (
        bootstrap(m, X, y, statistic=everything, **options) for m in (model, make_pipeline(model))
    )
    assert_allclose(fast.replicates, plain.replicates, rtol=1e-4)


def test_a_window_drawn_twice_counts_as_two():
    y = from_durations([1, 2, 3, 4, 6, 9], window=list("aabbcc"))
    found = bootstrap(
        sw.WindowExponential(intervals="first"),
        y,
        statistic=lambda fit: fit.counts_["nc"],
        n_resamples=20,
    )
    assert set(found.replicates[0]) == {3}


def test_blocks_follow_dependence_as_the_sandwich_does():
    y = make_windows(
        Weibull(1.4), Exponential(0.5), n_windows=300, length=12, dependence=0.9, random_state=0
    )
    se = bootstrap(sw.WindowWeibull(), y, n_resamples=400, random_state=0).summary().se
    assert_allclose(se, sw.WindowWeibull().fit(y).standard_errors_, rtol=0.12)
    assert (
        se["scale"] > 2 * sw.WindowWeibull(covariance="observed").fit(y).standard_errors_["scale"]
    )
    by_groups = bootstrap(
        sw.WindowWeibull(),
        y.drop(columns="window"),
        groups=y.window,
        n_resamples=400,
        random_state=0,
    )
    assert_allclose(by_groups.summary().se, se, rtol=1e-6)


@pytest.mark.parametrize("method", ["percentile", "bca"])
def test_limits_equal_scipy_on_the_same_replicates(method):
    t = Weibull(0.6).rvs(40, 0)
    ours = bootstrap(sw.WindowExponential(), t, n_resamples=300, method=method, random_state=0)
    given = type("Result", (), {"bootstrap_distribution": ours.replicates.scale.to_numpy()})
    theirs = stats.bootstrap((t,), np.mean, n_resamples=0, bootstrap_result=given, method=method)
    assert_allclose(
        ours.summary().loc["scale"], [t.mean(), theirs.standard_error, *theirs.confidence_interval]
    )


@pytest.mark.parametrize("wrap", [lambda m: m, make_pipeline])
def test_frequencies_are_resampled_as_rows(wrap):
    model, t, weight = sw.WindowExponential(), np.array([1.0, 2, 6]), np.array([300, 200, 100])
    found = bootstrap(
        wrap(model), t, sample_weight=weight, method="bca", n_resamples=200, random_state=0
    )
    assert found.summary().se["scale"] == pytest.approx(stats.sem(np.repeat(t, weight)), rel=0.15)


def frames():
    return from_signal(
        np.random.default_rng(0).uniform(size=(300, 8)) < 0.6, period=0.5, state=True
    )


@pytest.mark.parametrize(
    ("model", "make"),
    [
        (
            sw.WindowWeibull(),
            lambda: make_windows(
                Weibull(1.4, 2), Exponential(2), n_windows=300, length=3, random_state=0
            ),
        ),
        (sw.WindowWeibull(resolution=0.5), frames),
        (sw.WindowGamma(), lambda: make_intercepted(Weibull(1.4), observe="both", random_state=0)),
        (sw.WindowPoisson(), lambda: make_intercepted(Poisson(4), random_state=0)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*pauses between runs")  # Frames drawn by coin are so.
def test_the_parametric_bootstrap_is_centred_and_matches_the_information(model, make):
    y = make()
    found = bootstrap(model, y, kind="parametric", n_resamples=120, random_state=0)
    se = model.set_params(covariance="observed").fit(y).standard_errors_
    assert_allclose(found.summary().se, se, rtol=0.2)
    assert np.all(np.abs(found.replicates.mean() - found.estimate) < 0.4 * se)


@pytest.mark.parametrize("kind", ["block", "parametric"])
def test_one_seed_on_any_backend(kind, windows):
    def run(**options):
        return bootstrap(
            sw.WindowWeibull(), windows, kind=kind, n_resamples=12, random_state=3, **options
        ).replicates

    for backend in ("threading", "loky"):
        with joblib.parallel_config(backend):
            found = run(n_jobs=2)
        assert_frame_equal(found, run(), check_exact=True)


# The cluster's own notices, about its sockets and its libraries, are not ours.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_on_loopback(windows):
    distributed = pytest.importorskip("distributed")
    options = {
        "statistic": lambda fit: fit.distribution_.sf([1, 2]),
        "n_resamples": 12,
        "random_state": 3,
    }
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config("dask"):
        found = bootstrap(sw.WindowWeibull(), windows, n_jobs=-1, **options)
    assert_frame_equal(
        found.replicates, bootstrap(sw.WindowWeibull(), windows, **options).replicates
    )


def test_searches_pipelines_and_other_estimators(windows, capsys):
    X = pd.DataFrame({"x": np.random.default_rng(0).normal(size=len(windows))})
    pipeline = make_pipeline(StandardScaler(), sw.WindowGPDTail())
    search = GridSearchCV(pipeline, {"windowgpdtail__threshold": [0.5, 1.0]}, cv=WindowKFold(2))
    found = bootstrap(search, X, windows, n_resamples=3, progress=True, random_state=0)
    assert found.replicates.columns.tolist() == ["shape", "scale", "x0"]
    assert "3/3" in capsys.readouterr().err
    for model, width in (sw.WindowKaplanMeier(), 9), (sw.WindowNPMLE(), 9), (LifelinesWeibull(), 2):
        assert bootstrap(model, windows, n_resamples=3, random_state=0).replicates.shape == (
            3,
            width,
        )


def test_failures_are_counted_and_warned_about():
    y = from_durations([1, 2, 3, 4], ["nc", "rc", "rc", "rc"])
    with pytest.warns(
        sw.DoubtfulFitWarning, match=r"\d+ of 100 resamples failed.*no finite estimate"
    ):
        found = bootstrap(sw.WindowExponential(), y, n_resamples=100, random_state=0)
    assert 20 < found.n_failed == 100 - len(found.replicates) < 45


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (from_durations([1, 2], window=1), {}, "several windows"),
        (from_durations([1, 2], ["nc", "rc"]), {"kind": "parametric"}, "window_stop"),
        ([1, 2], {"method": "normal"}, "method="),
        ([1, 2], {"confidence": 95}, "confidence=95"),
        ([1, 2], {"n_resamples": 10**9}, "n_resamples"),
    ],
)
def test_bad_requests(y, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(sw.WindowExponential(), y, **options)
