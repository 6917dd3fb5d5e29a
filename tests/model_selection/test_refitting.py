"""What all tools that refit have in common: their inputs, and how often they warn."""

import warnings
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window import inference, metrics
from sklearn_window._engine.families.model import check_convergence
from sklearn_window.baselines import LifelinesCox, LifelinesKaplanMeier, LifelinesWeibull
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, LogLogistic, LogNormal, Weibull
from sklearn_window.model_selection import WindowKFold, compare_models

Y = make_windows(Weibull(1.4, 2), Exponential(2), n_windows=100, length=5, random_state=0)
Y = Y.assign(x=np.cos(Y.window), road=np.resize(["city", "rural"], len(Y)))
WRONG = make_windows(LogLogistic(3), Exponential(), n_windows=600, length=3, random_state=0)
WRONG = WRONG.assign(x=np.cos(WRONG.window))
REFITTING = {
    "compare_models": lambda m, *data: compare_models({"m": m}, *data, cv=2).score,
    "bootstrap": lambda m, *data: (
        inference.bootstrap(m, *data, n_resamples=3, random_state=0).replicates
    ),
    "stationarity_test": lambda m, *data: inference.stationarity_test(m, *data).pvalue,
    "profile_interval": lambda m, *data: inference.profile_interval(m, *data, parameter="shape"),
}
each_tool = pytest.mark.parametrize("tool", REFITTING.values(), ids=REFITTING)


@each_tool
def test_a_frozen_estimator_is_refused(tool):
    frozen = FrozenEstimator(sw.WindowWeibull().fit(Y))
    for model in frozen, make_pipeline(frozen):
        with pytest.raises(ValueError, match=r"frozen\.estimator"):
            tool(model, Y)
    assert np.isfinite(np.asarray(tool(frozen.estimator, Y))).all()


@each_tool
@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_other_frames_pass_through_pipelines(tool, library):
    module, model = (
        pytest.importorskip(library),
        make_pipeline(StandardScaler(), sw.WindowWeibull()),
    )
    X = (module.table if library == "pyarrow" else module.DataFrame)({"x": Y.x.to_numpy()})
    assert_allclose(tool(model, X, Y), tool(model, Y[["x"]], Y))


@each_tool
def test_a_formula_reads_the_table_when_that_is_given_alone(tool):
    model, X = sw.WindowWeibull(formula="x + road"), Y[["x", "road"]].astype({"road": "category"})
    expected = tool(sw.WindowWeibull(), X, Y)
    for wrapped in model, GridSearchCV(model, {"alpha": [0]}, cv=WindowKFold(2)):
        assert_allclose(tool(wrapped, Y), expected, rtol=1e-5)


def test_each_fold_learns_its_own_knots():
    model, scorer = sw.WindowWeibull(formula="ns(x, df=3)"), metrics.make_brier_scorer(1)
    for scoring in None, scorer:
        expected = cross_val_score(model, Y, cv=WindowKFold(2), scoring=scoring).mean()
        assert_allclose(compare_models({"m": model}, Y, cv=2, scoring=scoring).score, expected)


@pytest.mark.parametrize("baseline", [LifelinesWeibull, LifelinesCox])
def test_the_baselines_take_formulas(baseline):
    X = pd.DataFrame({"x": Y.x, "road[rural]": Y.road == "rural"})
    y = Y.assign(x=Y.x.mask(Y.start == 0))  # Running rows are left out anyway.
    assert_allclose(baseline(formula="x + road").fit(y).params_, baseline().fit(X, Y).params_)


def test_a_search_in_which_nothing_scores_is_refused():
    search = GridSearchCV(sw.WindowWeibull(), {}, cv=2, scoring=lambda fit, y: np.nan)
    with (
        pytest.warns(UserWarning, match="non-finite"),
        pytest.raises(ValueError, match="scored NaN"),
    ):
        compare_models({"m": search}, Y)


class Counting(sw.WindowWeibull):
    runs = []  # noqa: RUF012

    def _run_checks(self, sample, *solved):
        self.runs.append(len(sample))
        super()._run_checks(sample, *solved)


@pytest.mark.parametrize(
    "wrap", [clone, make_pipeline, lambda m: GridSearchCV(m, {}, cv=WindowKFold(2))], ids=range(3)
)
def test_only_the_fit_to_the_data_is_checked_and_it_warns_once(wrap):
    Counting.runs.clear()
    compare_models({"m": wrap(Counting())}, WRONG, cv=2)
    assert Counting.runs == []
    for statistic in None, lambda fit: sw.inference.mean_band(fit).estimate:
        with pytest.warns(sw.ModelCheckWarning, match="'distribution' failed") as caught:
            found = inference.bootstrap(wrap(Counting()), WRONG, n_resamples=3, statistic=statistic)
        assert (len(caught), found.n_doubtful, caught[0].filename) == (1, 0, __file__)
    assert Counting.runs == [len(WRONG)] * 2


def test_tests_warn_once_of_the_fit_that_they_rely_on():
    full, reduced = sw.WindowWeibull(formula="x").fit(WRONG), sw.WindowWeibull().fit(WRONG)
    for call in (
        lambda: inference.wald_test(full, "x"),
        lambda: inference.likelihood_ratio_test(full, reduced),
        lambda: inference.stationarity_test(reduced, WRONG),
    ):
        with pytest.warns(sw.ModelCheckWarning, match="'distribution' failed") as caught:
            call()
        assert len(caught) == 1
    y = Weibull(2).rvs(2000, 0)
    rejected = sw.WindowExponential().fit(y)
    assert rejected.checks_.failed.any()
    assert inference.likelihood_ratio_test(sw.WindowWeibull().fit(y), rejected).pvalue < 1e-9


def test_the_test_of_stationarity_does_not_warn_of_its_own_answer():
    y = make_windows(Weibull(1.4), Exponential(), n_windows=1500, length=3, random_state=0)
    y = y[["duration", "censoring"]].assign(duration=y.duration * np.where(y.start == 0, 0.5, 1))
    assert sw.WindowWeibull().fit(y).checks_.failed.any()
    assert inference.stationarity_test(sw.WindowWeibull(), y).pvalue < 1e-9


def test_ranking_a_needless_component_is_no_reason_to_warn():
    y, mixture = (
        LogNormal(0.8).rvs(300, 0),
        sw.WindowMixture([sw.WindowLogNormal()] * 2, n_starts=2),
    )
    with pytest.warns(sw.DoubtfulFitWarning):
        mixture.fit(y)
    assert compare_models({"one": sw.WindowLogNormal(), "two": mixture}, y, cv=3).index[0] == "one"


def test_folds_that_stop_short_are_reported_once():
    class Stalling(sw.WindowWeibull):
        def _fit(self, sample):
            maximum = super()._fit(sample).maximize(self._result.point)
            check_convergence(replace(maximum, status="stalled"), ["a", "b"])

    models = {name: make_pipeline(Stalling()) for name in "ab"}
    with pytest.warns(sw.DoubtfulFitWarning, match="'a' in 2 of 2 folds, 'b' in 2") as caught:
        compare_models(models, Y, cv=2)
    assert len(caught) == 1


def test_threads_leave_the_warning_filters_as_they_were():
    def leaking(fit):
        if fit.counts_ != whole.counts_:
            warnings.simplefilter("ignore", FutureWarning)
        return fit.predict_quantile()

    whole = LifelinesKaplanMeier().fit(Y)
    before = list(warnings.filters)
    with joblib.parallel_config("threading"):
        inference.bootstrap(whole, Y, statistic=leaking, n_resamples=16, n_jobs=4, random_state=0)
    assert warnings.filters == before
