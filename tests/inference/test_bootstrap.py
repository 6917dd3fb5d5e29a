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
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._helpers.warn import warn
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
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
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
        ([1, 2], {"method": "normal"}, "method="),
        ([1, 2], {"confidence": 95}, "confidence=95"),
        ([1, 2], {"n_resamples": 10**9}, "n_resamples"),
    ],
)
def test_bad_requests(y, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(sw.WindowExponential(), y, **options)


def by_subject(n_subjects, n_windows=3):
    window = np.repeat(np.arange(n_subjects * n_windows), 2)
    subject = window % n_subjects
    scale = np.exp(np.random.default_rng(0).normal(size=n_subjects))[subject]
    return from_durations(Weibull(2, scale).rvs(len(window), 0), window=window, subject=subject)


def resampled(model, *data, **options):
    return bootstrap(model, *data, **{"n_resamples": 6, "random_state": 0, **options})


def test_subjects_are_drawn_whole_and_their_copies_are_new_subjects():
    y, model = by_subject(20), sw.WindowWeibull()
    found = resampled(model, y, statistic=everything)
    assert found.summary().columns.name == "by subject"
    assert_allclose(
        resampled(make_pipeline(model), y, statistic=everything).replicates,
        found.replicates,
        rtol=1e-4,
    )
    as_windows = y.assign(window=y.subject).drop(columns="subject")
    assert_allclose(resampled(model, as_windows, statistic=everything).replicates, found.replicates)


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_under_five_subjects_or_with_groups_the_subjects_are_not_drawn():
    y, model = by_subject(4, 5), sw.WindowExponential()
    plain = resampled(model, y.drop(columns="subject")).replicates
    found = resampled(model, y)
    assert found.summary().attrs["note"] == "by window (under 5 subjects)"
    assert_frame_equal(found.replicates, plain)
    assert_frame_equal(
        resampled(model, y.assign(subject=y.window // 2), groups=y.window).replicates, plain
    )


@pytest.mark.parametrize("wrap", [lambda m: m, make_pipeline])
def test_survey_weights_travel_with_their_rows_at_any_scale(wrap):
    """All weights but one are whole, so many resamples hold only whole ones."""
    t, weight = Weibull(1.4).rvs(40, 0), np.append(np.tile([2.0, 20.0, 4.0], 13), 2.5)
    model, options = wrap(sw.WindowWeibull()), {"statistic": everything}
    column = resampled(model, from_durations(t, survey_weight=weight), **options)
    for factor in 1, 1001:
        found = resampled(model, t, sample_weight=factor * weight, **options)
        assert_allclose(found.replicates, column.replicates, rtol=1e-4)
        assert_allclose(found.summary(), column.summary(), rtol=1e-4)
    with pytest.raises(ValueError, match=r"survey weights.*kind='block'"):
        bootstrap(model, t, sample_weight=weight, kind="parametric")


def test_the_observed_covariance_keeps_the_frequency_reading():
    t, weight = Weibull(1.4).rvs(40, 0), np.full(40, 2.5)
    model = sw.WindowWeibull(covariance="observed")
    found = resampled(model, t, sample_weight=weight, statistic=everything)
    assert_allclose(found.estimate, everything(model.fit(t, sample_weight=weight)))
    assert set(found.replicates[5]) == {100}


def test_the_parametric_bootstrap_draws_a_length_for_each_count():
    t, count = np.array([1.0, 2, 6, 3]), [3, 0, 2, 10]
    assert_frame_equal(
        resampled(sw.WindowWeibull(), t, sample_weight=count, kind="parametric").replicates,
        resampled(sw.WindowWeibull(), np.repeat(t, count), kind="parametric").replicates,
    )


def test_few_blocks_get_expanded_percentiles_and_very_few_a_warning():
    def run(count):
        y = by_subject(count).drop(columns="window")
        return resampled(
            sw.WindowExponential(), y, statistic=lambda fit: fit.scale_, n_resamples=99
        )

    found = run(12)
    tail = stats.norm.sf(stats.t.ppf(0.975, 11) * np.sqrt(12 / 11))
    lower, upper = np.quantile(found.replicates, [tail, 1 - tail])
    factor = np.exp(stats.norm.isf(tail) * np.log(found.replicates.to_numpy()).std())
    normal = found.estimate.iloc[0] * np.array([1 / factor, factor])
    assert_allclose(found.summary().iloc[0, 2:], [min(lower, normal[0]), max(upper, normal[1])])
    with pytest.warns(sw.DoubtfulFitWarning, match="about 6 subjects"):
        run(6)


@pytest.mark.parametrize("wrap", [lambda m: m, make_pipeline])
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_the_data_are_reviewed_once(wrap):
    y = from_durations(np.ceil(Weibull(1.4).rvs(400, 0) * 2) / 2, np.tile(["nc"] * 3 + ["rc"], 100))
    with pytest.warns(sw.DoubtfulFitWarning, match="multiples of 0.5") as caught:
        found = resampled(wrap(sw.WindowWeibull()), y)
    assert ([each.category for each in caught].count(sw.DoubtfulFitWarning), found.n_doubtful) == (
        1,
        0,
    )


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_many_doubtful_resamples_warn_unless_the_fit_did(level):
    def statistic(fit):
        if fit.scale_ > level + 1e-9:
            warn(f"A scale of {fit.scale_:.3f} is large.")
        return fit.scale_

    class Doubting(sw.WindowExponential):
        def _fit(self, sample):
            super()._fit(sample)
            statistic(self)

        _refitter = WindowEstimator._refitter

    with pytest.warns(sw.DoubtfulFitWarning, match="is large") as caught:
        found = resampled(Doubting(), np.linspace(0.1, 1.9, 20), n_resamples=30)
    assert len(caught) == 1
    assert str(caught[0].message).startswith(f"{found.n_doubtful} of 30" if level else "A scale")
