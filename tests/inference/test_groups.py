"""Contrasts, the report's groups and `SurvivalDisplay`. See also examples/benchmarks/groups.py."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from examples.benchmarks.groups import CROSSING, DIFFERENT, EQUAL, QUANTITIES, Design
from sklearn_window.inference import average_prediction, contrast, incidence_band, survival_band
from sklearn_window.plotting import FitDisplay, SurvivalDisplay
from tests.estimators import example
from tests.registers import raw_spans, register

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
ignore_doubts = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
TRIAL = load_gbsg2()
DAYS = sw.intervals.from_durations(TRIAL.time, event=TRIAL.cens).join(TRIAL[["horTh", "pnodes"]])
THERAPY, AB = {"horTh": ["no", "yes"]}, {"group": ["a", "b"]}
Y = Design(None, 100, 3, sd=0.4).draw(DIFFERENT, np.random.default_rng(0))


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def error(table):
    return (table.upper - table.lower).to_numpy() / (2 * 1.959964)


def test_kaplan_meier_equals_survfit():
    """survfit(Surv(time, cens) ~ horTh, conf.type="log-log"), with summary(rmean=1800)."""
    fit = sw.WindowKaplanMeier(strata="horTh").fit(DAYS)
    areas = average_prediction(fit, DAYS, at=THERAPY, horizon=1800)
    assert_allclose(areas.estimate, [1252.965902, 1398.828264])
    found = contrast(fit, DAYS, at=THERAPY, horizon=1800)
    assert_allclose(error(found), np.hypot(30.11938771, 37.16789355), rtol=1e-6)
    found = contrast(fit, DAYS, at=THERAPY, times=1000)
    assert_allclose(found.estimate, 0.7230081926 - 0.6208762155)
    assert_allclose(error(found), np.hypot(0.02442928218, 0.02981948521), rtol=1e-6)
    quantiles = average_prediction(fit, DAYS, at=THERAPY, q=[0.25, 0.5])
    expected = [[629, 550, 754], [1528, 1280, 1814], [859, 675, 1146], [2018, 1918, np.inf]]
    assert_allclose(quantiles, expected)
    found = contrast(fit, DAYS, at=THERAPY, q=0.25).iloc[0]
    assert_allclose(found[:3], [230, 230 - np.hypot(184, 125), 230 + np.hypot(287, 79)])
    # residuals(fit, times=1800, type="rmst"), signed by group and summed by subject.
    shared = DAYS.assign(subject=DAYS.index % 150)
    fit = fit.set_params(covariance="sandwich").fit(shared)
    assert_allclose(error(contrast(fit, shared, at=THERAPY, horizon=1800)), 49.56889481, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "difference", "se", "ratio"),
    [
        ({"horizon": 5}, 0.4187250855, 0.1224391543, 1.119384836),
        ({"times": 3}, 0.1071449611, 0.03138008554, 1.169959004),
        ({"q": 0.5}, 1.248881277, 0.4523706975, 5.402858117 / 4.153976841),
    ],
)
def test_standardised_contrasts_equal_flexsurvs(options, difference, se, ratio):
    """standsurv of flexsurvreg(~ horTh + pnodes, anc=list(shape=~horTh), dist="weibull").

    It takes the covariates as fixed, so its standard errors are a little smaller.
    """
    y = DAYS.assign(duration=DAYS.duration / 365)
    fit = sw.WindowWeibull(formula="pnodes", strata="horTh").fit(y)
    found = contrast(fit, y, at=THERAPY, **options)
    assert list(found) == ["estimate", "lower", "upper", "pvalue"]
    assert_allclose(found.estimate, difference, rtol=2e-5)
    assert se < error(found)[0] < 1.003 * se
    assert_allclose(contrast(fit, y, at=THERAPY, ratio=True, **options).estimate, ratio, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"q": [0.2, 0.5]}])
def test_a_ratio_of_means_or_quantiles_is_the_time_ratio(options):
    fit = sw.WindowLogNormal(formula="group + z").fit(Y)
    expected = sw.report(fit).effects.loc[["group[b]"]].to_numpy()
    found = contrast(fit, Y, at=AB, ratio=True, **options)
    assert_allclose(found, expected.repeat(len(found), axis=0), rtol=1e-4)


@pytest.mark.parametrize("model", [sw.WindowWeibull, sw.WindowSpline])
def test_length_biased_groups_are_compared_rightly(model):
    design = Design(None, 600, 2, sd=0.5)
    y = design.draw(DIFFERENT, np.random.default_rng(1))
    fit = model(strata="group", formula="z").fit(y)
    truths = design.truth(*DIFFERENT["b"]) - design.truth(*DIFFERENT["a"])
    for options, truth in zip(QUANTITIES.values(), truths, strict=True):
        found = contrast(fit, y, at=AB, confidence=0.999, **options).iloc[0]
        assert 0 < found.lower < truth < found.upper < 2 * truth
    median = average_prediction(fit, y, q=0.5).estimate.iloc[0]
    assert average_prediction(fit, y, times=median).estimate.iloc[0] == pytest.approx(0.5)


def test_the_strata_may_be_in_the_table_and_the_covariates_in_a_pipeline():
    model = sw.WindowWeibull(strata="group")
    expected = contrast(clone(model).set_params(formula="z").fit(Y), Y, at=AB, q=0.5)
    scaler = make_column_transformer(
        (StandardScaler(), ["z"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    for each, X in [
        (model, Y[["z"]]),
        (model, Y[["z"]].to_numpy()),
        (make_pipeline(StandardScaler(), model), Y[["z"]]),
        (make_pipeline(scaler, model), Y[["z", "group"]]),
    ]:
        fit = clone(each).fit(X, Y)
        assert_allclose(contrast(fit, X, Y, at=AB, q=0.5), expected, rtol=1e-4)
    assert sw.report(fit, X, Y).groups.index.tolist() == [("group", "a"), ("group", "b")]


def test_incidences_and_states_equal_those_of_the_bands():
    y = Y.assign(
        cause=pd.Series(np.where(Y.z > 0.3, "u", "v")).where(Y.censoring.isin(["nc", "lc"]))
    )
    fit, times = sw.WindowCompetingRisks(sw.WindowWeibull(strata="group")).fit(y), [0, 1, np.inf]
    expected = incidence_band(fit, pd.DataFrame(AB), times=times, cause="u")
    assert_allclose(average_prediction(fit, y, at=AB, times=times, cause="u"), expected, rtol=1e-6)
    found = contrast(fit, y, at=AB, times=times, cause="u")
    assert_allclose(found.estimate, expected.estimate[1] - expected.estimate[0], atol=1e-12)
    drawn = SurvivalDisplay.from_estimator(fit, y, cause="u", times=[0, 1]).data
    assert_allclose(drawn.loc["b"].iloc[:, :3], expected.loc[1].iloc[:2], rtol=1e-6)
    model, y = example("WindowAlternating")
    first, second = (clone(model).set_params(state=s, formula="x").fit(y) for s in (0, 1))
    for tool in average_prediction, survival_band:
        assert_allclose(tool(first, y, times=1, state=1), tool(second, y, times=1))


def test_whole_epochs_stay_whole():
    y = sw.intervals.from_durations(np.ceil(Y.duration * 4) / 4).join(Y[["group", "z"]])
    fit = sw.WindowWeibull(formula="z", strata="group").fit(y := y.assign(epoch_period=0.25))
    quantiles = average_prediction(fit, y, at=AB, q=[0.3, 0.8])
    assert np.allclose(quantiles * 4 % 1, 0)
    assert np.allclose(contrast(fit, y, at=AB, q=0.8).iloc[:, :3] * 4 % 1, 0)
    at = quantiles.estimate["a"][0.8] - np.array([0.25, 0])
    before, after = average_prediction(fit, y, at={"group": "a"}, times=at).estimate
    assert before > 0.2 >= after
    display = SurvivalDisplay.from_estimator(fit, y, kind="hazard")
    assert display.ax_.lines[0].get_drawstyle() == "steps-post"
    assert display.data.estimate["a"][at[1]] == pytest.approx(1 - after / before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"group": "a"}}, "does not name groups to compare"),
        ({"at": {"group": ["a", "c"]}}, "'c'.*knows only the strata"),
        ({"at": AB, "q": 0.5, "times": 1}, "times and q ask for different"),
        ({"at": AB, "q": 50}, "q holds 50.0"),
        ({"at": AB, "horizon": 0}, "horizon holds 0"),
        ({"at": AB, "cause": "u"}, "needs times"),
        ({"at": AB, "cause": "u", "times": 1}, "does not tell causes apart"),
        ({"at": AB, "state": "on"}, "describes one state"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        contrast(sw.WindowExponential(strata="group").fit(Y), Y, **options)


@ignore_doubts
@pytest.mark.parametrize("model", [sw.WindowWeibull, sw.WindowSpline, sw.WindowKaplanMeier])
def test_crossing_curves_with_equal_means_are_found(model):
    def test(y):
        fit = pickle.loads(pickle.dumps(model(strata="group").fit(y)))
        return sw.report(fit).terms.loc["group"]

    crossing, equal = (
        Design(None, 250, 4).draw(g, np.random.default_rng(0)) for g in (CROSSING, EQUAL)
    )
    found = test(crossing)
    assert found.pvalue < 1e-3 and test(equal).pvalue > 0.05
    assert_allclose(test(crossing.replace({"group": {"a": "c"}})), found, rtol=1e-3)


def test_the_test_of_equal_exponentials_is_that_of_their_ratio():
    terms = sw.report(sw.WindowExponential(strata="group", formula="z").fit(Y)).terms
    expected = sw.report(sw.WindowExponential(formula="group + z").fit(Y)).terms
    assert_allclose(terms, expected, rtol=1e-5)


def test_the_report_shows_a_level_that_rests_on_one_ending():
    y = Y.assign(site=np.where(Y.index == Y.censoring.eq("nc").idxmax(), "rare", "usual"))
    fit = sw.WindowWeibull(formula="site + z", strata="group").fit(y)
    page = sw.report(fit, y)
    assert "site[rare] has 1 ending." in str(page) and sw.report(fit).groups.empty
    own = page.groups.loc["group"]
    assert own.rows.tolist() == y.groupby("group").size().tolist()
    assert own.endings.tolist() == y.censoring.isin(["nc", "lc"]).groupby(y.group).sum().tolist()
    assert_allclose(own.filter(like="mean"), average_prediction(fit, y, at=AB))
    assert_allclose(own.filter(like="median"), average_prediction(fit, y, at=AB, q=0.5))
    assert page.durations.index[[0, 5]].tolist() == ["a:mean", "b:mean"]


def test_the_report_leads_with_what_the_data_support_and_warns_as_the_bands_do():
    fit = sw.WindowWeibull().fit(DAYS)
    page = sw.report(fit)
    assert page.durations.attrs["extrapolated"] == ["mean", "75%", "90%"]
    lines = str(page).partition("Durations\n")[2].splitlines()
    assert lines[1].startswith("  survival at 2,600")
    assert f"{fit.distribution_.restricted_mean(2600):,.0f}" in lines[2]
    assert lines[5].startswith("  mean") and lines[5].endswith("extrapolated")
    assert not sw.report(fit.fit(Y)).durations.attrs["extrapolated"]
    with pytest.warns(sw.DoubtfulFitWarning, match="lies beyond the horizon"):
        sw.report(sw.WindowSpline().fit(DAYS))


def test_the_figure_shows_the_bands_the_numbers_at_risk_and_what_is_extrapolated():
    fit, times = sw.WindowWeibull(strata="horTh").fit(DAYS), np.arange(0, 3001, 500)
    display = SurvivalDisplay.from_estimator(fit, DAYS, times=times, at_risk=True, time_unit="D")
    data, ax = display.data, display.ax_
    assert_allclose(data.iloc[:, :3], survival_band(fit, pd.DataFrame(THERAPY), times=times))
    assert data.extrapolated["yes"].tolist() == [False] * 6 + [True]
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["no", "yes", "beyond the data"]
    assert ax.get_xlabel() == "Duration (days)"
    counts = [(DAYS.duration[DAYS.horTh == "no"] >= time).sum() for time in times]
    assert data.attrs["at_risk"]["counts"][0] == counts
    hazard = SurvivalDisplay.from_estimator(fit, DAYS, kind="hazard").data.loc["yes"]
    dist = fit.predict_distribution(pd.DataFrame({"horTh": ["yes"]}))
    assert_allclose(hazard.estimate, dist.hazard(hazard.index.to_numpy()), rtol=1e-5)
    steps = SurvivalDisplay.from_estimator(sw.WindowKaplanMeier(strata="horTh").fit(DAYS), DAYS)
    assert set(DAYS.duration[DAYS.censoring == "nc"]) <= set(steps.data.loc["no"].index)


def test_the_fit_is_drawn_by_group_and_an_empty_panel_gives_way():
    for model in sw.WindowWeibull(strata="horTh"), sw.WindowWeibull(formula="horTh"):
        display = FitDisplay.from_estimator(model.fit(DAYS), DAYS)
        own = display.data["groups"]["yes"]["started"]
        expected = model.predict_survival_function(
            DAYS.query("horTh == 'yes'")[:1], own["fit"].index
        )
        assert_allclose(own["fit"], expected[0], rtol=3e-3)
        assert own["data"].loc[:1000].iloc[-1] == pytest.approx(0.7230081926)
        assert [panel.get_visible() for panel in display.ax_] == [False, True]
    survey = sw.intervals.from_residuals(Y.duration)
    FitDisplay.from_estimator(sw.WindowWeibull().fit(survey), survey, ax=display.ax_)
    assert display.ax_[0].get_visible() and "so far" in display.ax_[0].get_xlabel()
    with pytest.raises(ValueError, match="by='ward' does not name"):
        FitDisplay.from_estimator(model, DAYS, by="ward")


def test_a_register_of_finished_intervals_is_held_against_the_fit_as_it_would_be_listed():
    rng = np.random.default_rng(0)
    y = register(
        *raw_spans(lambda n: 4 * rng.weibull(1.5, n), 3000, 6, rng),
        6,
        ended_only=True,
        allow_overlap=True,
    )
    fit = sw.WindowWeibull().fit(y)
    curves = FitDisplay.from_estimator(fit, y).data["started"]
    seen = np.interp(curves["fit"].index, curves["data"].index, curves["data"])
    assert np.abs(curves["fit"] - seen).max() < 0.03
    with pytest.raises(ValueError, match="no numbers at risk"):
        SurvivalDisplay.from_estimator(fit, y, at_risk=True)


def test_cats_stay_longer_than_dogs(real_data):
    stays = pd.read_csv(real_data / "records/shelter.csv.gz", parse_dates=[1, 2])
    stays = stays[(stays.intake_date <= "2023-12-31") & ~(stays.outcome_date < "2023-01-01")]
    y = sw.intervals.from_spans(
        stays.intake_date,
        stays.outcome_date,
        window_start="2023-01-01",
        window_stop="2023-12-31",
        unit="D",
        period=1,
        allow_overlap=True,
        still_running=True,
    ).assign(species=stays.species)
    fit, at = sw.WindowSpline(strata="species").fit(y), {"species": ["dog", "cat"]}
    means, counted = average_prediction(fit, y, at=at), [21.7, 32.7]
    assert (means.lower < counted).all() and (means.upper > counted).all()
    found = contrast(fit, y, at=at).iloc[0]
    assert 0 < found.lower < 11.0 < found.upper
    assert not fit.checks_.failed.reindex(["distribution", "covariates"], fill_value=False).any()
