"""`report`, and the forest plot of its ratios."""

import pickle
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.inference._page import spell_estimate
from sklearn_window.plotting import EffectsDisplay
from tests.estimators import CLASSES, example, fitted

PARTS = "data", "parameters", "durations", "effects", "terms", "checks"
ignore_checks = pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
ignore_doubts = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")


@pytest.fixture
def y(windows):
    road = np.array(["highway", "rural", "urban"])[windows.window % 3]
    return windows.assign(road=road, x=np.sin(windows.window), subject=windows.window % 8)


def assert_as_in_r(found, ratios, limits, pvalues, term, test):
    """exp(coef(fit)), exp(confint(fit)), summary's p, and b' V^-1 b with its p for one term."""
    assert_allclose(found.effects.ratio, ratios, rtol=1e-5)
    assert_allclose(found.effects[["lower", "upper"]].to_numpy().ravel(), limits, rtol=1e-5)
    assert_allclose(found.effects.pvalue, pvalues, rtol=1e-3)
    assert_allclose(found.terms.loc[term, ["statistic", "pvalue"]], test, rtol=1e-3)


@ignore_checks
def test_time_ratios_equal_survregs():
    trial = load_gbsg2()  # survreg(Surv(time, cens) ~ horTh + tgrade)
    y = sw.intervals.from_durations(trial.time, event=trial.cens)
    found = sw.report(sw.WindowWeibull(formula="horTh + tgrade").fit(trial, y))
    limits = [1.097494, 1.600682, 0.3469224, 0.7337181, 0.2761995, 0.6133454]
    pvalues, test = [0.003431005, 0.0003430971, 1.290186e-05], [19.19178, 6.800754e-05]
    assert_as_in_r(found, [1.32542, 0.5045228, 0.4115893], limits, pvalues, "tgrade", test)
    assert found.effects.columns.name == "time ratio"
    assert "horTh[yes] 1.33 1.10 to 1.60 0.0034" in " ".join(str(found).split())


@ignore_checks
def test_ratios_equal_rs_on_breast_cancer_and_cgd(real_data):
    data = pd.read_csv(real_data / "breast_cancer.csv")  # survreg(Surv(rectime, censrec) ~ group)
    y = sw.intervals.from_durations(data.rectime, event=data.censrec)
    found = sw.report(sw.WindowWeibull(formula="group").fit(data, y))
    limits, pvalues = [0.4221852, 0.694289, 0.2326243, 0.3805655], [1.33035e-06, 4.749324e-22]
    assert_as_in_r(found, [0.5414042, 0.2975379], limits, pvalues, "group", [102.2419, 6.28708e-23])
    # coxph(Surv(tstart, tstop, status) ~ treat + hos.cat, cluster = id)
    data = pd.read_csv(real_data / "cgd.csv")
    y = sw.intervals.from_start_stop(data.tstart, data.tstop, data.status, window=data.id)
    cox = sw.GapTimeCox(n_bins=1, covariance="sandwich", formula="treat + hos.cat")
    found = sw.report(cox.fit(data, y))
    ratios = [0.3310176, 0.7293636, 1.157181, 1.561072]
    limits = [0.1814658, 0.6038198, 0.2026699, 2.624817, 0.4594166, 2.914712, 0.6355325, 3.834495]
    pvalues = [0.0003123065, 0.6290934, 0.7567625, 0.3313759]
    assert_as_in_r(found, ratios, limits, pvalues, "hos.cat", [2.719015, 0.4370056])


def test_pvalues_and_limits_share_the_degrees_of_freedom(y):
    fit = sw.WindowWeibull(formula="road * x", shape_features=["road"]).fit(y)
    found = sw.report(fit)
    assert fit.covariance_type_ == "jackknife"
    assert found.terms.df.to_dict() == {"road": 2, "x": 1, "road:x": 2, "shape:road": 2}
    assert found.effects.columns.name == "time ratio, shape ratio"
    pvalue = found.effects.pvalue["x"]
    assert found.terms.pvalue["x"] == pytest.approx(pvalue)
    limits = sw.report(fit, confidence=1 - pvalue).effects.loc["x", ["lower", "upper"]]
    assert np.abs(limits - 1).min() < 1e-8
    pd.testing.assert_frame_equal(found.parameters, fit.summary())


def test_data_and_durations(y):
    weight = np.where(y.window < 10, 0, 2)
    fit = sw.WindowWeibull(intervals="first", formula="x").fit(y, sample_weight=weight)
    found, first = sw.report(fit), y[weight > 0].drop_duplicates("window")
    left_out = weight.sum() - 2 * len(first) + (weight == 0).sum()
    assert found.data["count"].to_dict() == {
        "rows": 2 * len(first),
        **(2 * first.censoring.value_counts()),
        **{"left out": left_out, "windows": len(first), "subjects": 8, "clusters": 8},
    }
    typical = first[["x"]].mean().to_frame().T
    assert_allclose(found.durations.loc[["mean"]], sw.inference.mean_band(fit, typical))
    assert_allclose(found.durations.loc[["90%"]], sw.inference.quantile_band(fit, typical, q=0.9))


@ignore_doubts
@pytest.mark.parametrize("name", CLASSES)
def test_every_estimator_reports_the_rows_that_it_used(name):
    fit, y = fitted(name), example(name)[1]
    found = sw.report(fit)
    assert all(isinstance(getattr(found, part), pd.DataFrame) for part in PARTS)
    assert max(map(len, str(found).splitlines())) <= 80
    assert str(sw.report(pickle.loads(pickle.dumps(fit)))) == str(found)
    count = found.data["count"]
    assert count["rows"] + count["left out"] == len(y)
    if not isinstance(fit, sw.WindowGPDTail):  # Its counts_ are those of the exceedances.
        assert count[list(fit.counts_)].to_dict() == fit.counts_


@ignore_doubts
@pytest.mark.parametrize("name", [name for name in CLASSES if CLASSES[name]._takes_covariates])
def test_a_covariate_that_lengthens_durations_is_labelled_accordingly(name):
    model, y = example(name)
    if name == "WindowSpline":
        model.set_params(covariates="hazard")
    X = np.log1p(y[["duration"]].to_numpy()) + np.sin(np.arange(len(y)))[:, None]
    effects = sw.report(clone(model).fit(X, y)).effects
    for parameter, kind in effects.attrs["kinds"].items():
        if " vs " not in parameter:  # The odds of a move say nothing of the durations.
            assert (effects.ratio[parameter] < 1) == (kind == "hazard ratio")


@ignore_doubts
@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("stored/format_*.pickle")))
def test_stored_fits_have_a_report(path):
    for fit, *_ in pickle.loads(path.read_bytes()).values():
        assert sw.report(fit).data["count"]["rows"] > 0


def test_pipelines_and_searches_say_what_they_did(y):
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), sw.WindowWeibull())
    search = GridSearchCV(
        pipeline, {"windowweibull__alpha": [0]}, cv=sw.model_selection.WindowKFold(2)
    )
    found = sw.report(FrozenEstimator(search.fit(y[["x"]], y)))
    assert found.effects.ratio["x"] == pytest.approx(np.exp(search.best_estimator_[-1].coef_[0]))
    assert "A search chose windowweibull__alpha=0" in str(found) and "standardscaler" in str(found)
    for unfitted in sw.WindowWeibull(), pipeline:
        with pytest.raises(NotFittedError):
            sw.report(unfitted)


def test_a_failed_check_warns_once_and_its_advice_is_on_the_page(y):
    fit = sw.WindowWeibull(formula="road").fit(y)
    fit._checks_ = [("distribution", 1e-9, True, "Use another family."), ("ages", 0.5, False, "")]
    with pytest.warns(sw.ModelCheckWarning) as caught:
        text = str(sw.report(fit))
    assert len(caught) == 1
    assert "1 of 2 failed" in text and "distribution: Use another family." in text


def test_a_check_that_passes_with_a_small_pvalue_says_why(y):
    fit = sw.WindowWeibull().fit(y)
    fit._checks_ = [("distribution", 1e-9, False, ""), ("ages", 0.02, False, "")]
    text = " ".join(str(sw.report(fit)).split())
    assert "distribution slight misfit <0.0001" in text and "too small to matter" in text
    assert "ages passed 0.020" in text and "only if p is below 0.005" in text


def test_a_stored_fit_that_averaged_its_terms_says_so(y):
    fit = sw.WindowWeibull(formula="x + I(x ** 2)").fit(y)
    assert "Fit it again" not in str(sw.report(fit))
    del fit._formula_["average"]
    assert "Fit it again" in " ".join(str(sw.report(fit)).split())


def test_labels_stay_text():
    label = "<script>$\\bad$</script>\n\x1b[2J" + "long " * 30
    y = sw.datasets.make_windows(Weibull(1.4), Exponential(), n_windows=100, random_state=0)
    fit = sw.WindowWeibull().fit(pd.DataFrame({label: y.window % 2}), y)
    found, tags, parser = sw.report(fit), [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(found._repr_html_())
    assert "script" not in tags and "&lt;script&gt;" in found._repr_html_()
    assert "\x1b" not in str(found) and max(map(len, str(found).splitlines())) <= 80
    display = EffectsDisplay.from_estimator(fit, name="$\\bad$")
    assert not display.ax_.get_yticklabels()[0].get_parse_math()
    assert not display.ax_.get_legend().get_texts()[0].get_parse_math()


@given(st.floats(1e-3, 1e6), st.floats(1e-5, 5))
def test_printed_limits_can_be_told_apart(estimate, log_width):
    exact = estimate * np.exp([0, -log_width, log_width])
    center, limits = spell_estimate(*exact)
    printed = [float(text.replace(",", "")) for text in (center, *limits.split(" to "))]
    assert printed[1] < printed[0] < printed[2]
    assert_allclose(printed, exact, rtol=0.0051)


def test_the_forest_plot_draws_the_ratios_and_lines_up_fits(y):
    fit = sw.WindowWeibull(formula="road + ns(x, df=2)").fit(y)
    ax, effects = EffectsDisplay.from_estimator(fit).ax_, sw.report(fit).effects
    assert_allclose(ax.lines[0].get_xdata(), effects.ratio[:2])
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], effects.iloc[:2, 1:3])
    other = sw.report(sw.WindowWeibull(formula="x + road").fit(y)).effects
    EffectsDisplay(other.iloc[:2]).plot(ax, name="with x")
    assert [each.get_text() for each in ax.get_yticklabels()] == ["road[rural]", "road[urban]", "x"]
    assert np.rint(np.array(ax.collections[1].get_segments())[:, 0, 1]).tolist() == [2, 0]
    narrow = EffectsDisplay(pd.DataFrame({"ratio": [1.01], "lower": 0.99, "upper": 1.03}))
    narrow.plot().figure_.canvas.draw()
    assert {"0.98", "1", "1.02"} <= {each.get_text() for each in narrow.ax_.get_xticklabels()}
    with pytest.raises(ValueError, match="no ratio to draw"):
        EffectsDisplay.from_estimator(sw.WindowWeibull().fit(y))
