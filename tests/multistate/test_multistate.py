"""WindowMultiState as a user meets it."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.datasets import make_states, make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import from_signal, from_transitions, merge_gaps, next_state
from sklearn_window.model_selection import WindowKFold
from tests.multistate.process import LAWS, MOVES, paths, true_means, true_rates, windows

Y = windows(100, length=6)
WEIBULL = sw.WindowMultiState(sw.WindowWeibull())
whatever_the_checks = pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")


@pytest.fixture(scope="module")
def large():
    return sw.WindowMultiState().fit(windows(3000, length=20))


def test_both_tables_hold_the_truth(large):
    page = sw.report(large, confidence=0.999)
    states, moves = page.states, page.transitions
    assert states.index.names == ["state", "quantity"] and moves.index.names == ["from", "to"]
    assert list(states) == list(moves) == ["estimate", "lower", "upper"]
    truths = {"mean": true_means(), "rate": true_rates(), "share": true_rates() * true_means()}
    pairs = [(states.xs(name, level="quantity"), truth) for name, truth in truths.items()]
    for table, truth in [*pairs, (moves, MOVES.stack()[moves.index])]:
        assert ((table.lower <= truth) & (truth <= table.upper)).all()
        assert (table.upper - table.lower < 0.08).all()
    assert not large.checks_.failed.any() and "memory" in large.checks_.index


@pytest.mark.parametrize(("state", "age"), [("a", 0), ("a", 1.5), ("b", 0.7)])
def test_occupancy_is_that_of_simulated_paths(large, state, age):
    times = [0, 0.02, 0.5, 1.5, 4]
    truth = paths(state, age, times, 200_000 if age > 1 else 60_000, np.random.default_rng(0))
    assert_allclose(large.predict_occupancy(times=times, state=state, age=age)[0], truth, atol=0.01)


def test_occupancy_warns_beyond_the_ages_seen():
    fit = sw.WindowMultiState().fit(windows(300, length=1))
    fit.predict_occupancy(times=0.5, state="a")
    with pytest.warns(sw.DoubtfulFitWarning, match="of the visits last beyond the horizon of 1"):
        fit.predict_occupancy(times=0.5, state="a", age=0.8)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-4, 1e5), min_size=1, max_size=3), st.floats(0, 5), st.booleans())
def test_without_ageing_occupancy_is_a_matrix_exponential(times, age, with_inf):
    y = Y[Y.censoring == "nc"].assign(cause=next_state(Y))
    y = pd.concat([y.assign(cause=cause) for cause in "abc"]).query("cause != state")
    fit = sw.WindowMultiState(sw.WindowExponential()).fit(
        y[["duration", "censoring", "state", "cause"]]
    )
    generator = (0.5 - 1.5 * np.eye(3)) / fit.predict()[0][:, None]
    truth = np.transpose([expm(generator * t)[1] for t in [*times, *[1e3] * with_inf]])
    found = fit.predict_occupancy(None, [*times, *[np.inf] * with_inf], state="b", age=age)
    assert_allclose(found[0], truth, atol=2e-4)


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
@pytest.mark.parametrize("options", [{}, {"strata": "group"}, {"onset_trend": "any"}], ids=str)
def test_each_state_is_fitted_as_it_would_be_alone(options):
    families = {"a": sw.WindowSpline(**options), "b": sw.WindowWeibull(), "c": sw.WindowGamma()}
    fit, X = sw.WindowMultiState(families, formula="x").fit(Y), Y.iloc[[0, 40]]
    for code, (state, family) in enumerate(families.items()):
        alone = clone(family).set_params(formula="x", **options).fit(Y[Y.state == state])
        assert_allclose(fit.coef_[code], alone.coef_)
        assert_allclose(fit.predict(X)[:, code], alone.predict(X))
        assert_allclose(
            fit.predict_quantile(X, [0.2, 0.9])[:, code], alone.predict_quantile(X, [0.2, 0.9])
        )
        band = inference.survival_band(fit, X, times=1, state=state)
        assert_allclose(band, inference.survival_band(alone, X, times=1), rtol=2e-3)
    counted = Y.groupby(["group", "state"] if "strata" in options else "state").duration.sum()
    counted = counted.unstack() if "strata" in options else counted.to_frame().T
    assert_allclose(
        np.transpose(list(fit.shares_.values())).reshape(-1, 3),
        counted.div(counted.sum(axis=1), axis=0),
    )
    assert_allclose(fit.predict_occupancy(X, [0.5, 50], state="c").sum(axis=1), 1)
    again = pickle.loads(pickle.dumps(fit))
    assert b"sklearn_window._" not in pickle.dumps(fit, protocol=0)
    bands = (inference.incidence_band(f, X, times=1, state="a", cause="b") for f in (again, fit))
    pd.testing.assert_frame_equal(*bands)


@whatever_the_checks
def test_in_epochs_every_result_is_that_of_a_markov_chain():
    """Constant hazards give geometric runs, and the counts of changes are then sufficient."""
    chain, rng = (
        np.array([[0.5, 0.3, 0.2], [0.1, 0.8, 0.1], [0.3, 0.0, 0.7]]),
        np.random.default_rng(0),
    )
    steady = np.linalg.matrix_power(chain, 100)[0]
    signal = [rng.choice(3, 3000, p=steady)]
    for _ in range(5):
        signal.append((rng.uniform(size=(3000, 1)) > chain.cumsum(axis=1)[signal[-1]]).sum(axis=1))
    window = np.arange(18_000) // 6
    y = from_signal(np.ravel(signal, "F"), window=window, period=0.5, state=None, epochs=True)
    fit = sw.WindowMultiState(sw.WindowExponential()).fit(y)
    changes = pd.crosstab(np.ravel(signal[:-1]), np.ravel(signal[1:])).to_numpy()
    seen, states = changes / changes.sum(axis=1, keepdims=True), sw.report(fit).states.estimate
    assert_allclose(states[:, "mean"], 0.5 / (1 - seen.diagonal()))
    assert_allclose(states[:, "rate"], steady * (1 - chain.diagonal()) / 0.5, rtol=0.04)
    powers = np.transpose([np.linalg.matrix_power(seen, k)[0] for k in (0, 1, 2, 9, 10**5)])
    found = fit.predict_occupancy(times=[0.4, 0.5, 1.2, 4.5, 5e4], state=0)
    assert_allclose(found[0], powers, atol=0.01)
    assert_allclose(found[0, 0, 1], seen[0, 0])


def test_two_states_agree_with_the_alternating_model():
    y = make_windows(Weibull(1.4, 1), Weibull(0.9, 2), both_states=True, random_state=0)
    fit, other = clone(WEIBULL).fit(y), sw.WindowAlternating().fit(y)
    assert (np.abs(fit.params_ - other.params_) < 0.5 * other.standard_errors_).all()
    assert fit.shares_ == pytest.approx(other.shares_, abs=0.005)
    assert (sw.report(fit).transitions == 1).all(axis=None) and "memory" not in fit.checks_.index
    unplaced = clone(WEIBULL).fit(y[["duration", "censoring", "state", "window"]])
    assert_allclose(unplaced.summary(), fit.summary())


@whatever_the_checks
def test_covariates_give_a_time_ratio_and_an_odds_ratio():
    slower = {"a": {to: type(law)(law.shape, 2 * law.scale) for to, law in LAWS["a"].items()}}
    moves = MOVES.copy()
    moves.loc["b"] = [7 / 16, 0, 9 / 16]  # The odds of c triple.
    treated = make_states(LAWS | slower, moves, n_windows=500, length=12, random_state=1)
    y = pd.concat([windows(500, 12).assign(x=0), treated.assign(x=1, window=-1 - treated.window)])
    y = y.reset_index(drop=True).drop(columns="group")
    fit = sw.WindowMultiState(sw.WindowSpline(covariance="observed"), formula="x").fit(y)
    effects = sw.report(fit, confidence=0.99).effects
    truth = pd.Series(1.0, effects.index)
    truth[["a:x", "b:to c vs a:x"]] = 2, 3
    assert ((effects.lower < truth) & (truth < effects.upper)).all()
    assert effects.attrs["kinds"]["a:to c vs b:x"] == "odds ratio"
    found = inference.average_prediction(
        fit, y, at={"x": [0, 1]}, times=np.inf, state="b", cause="c"
    )
    assert_allclose(found.estimate, [0.3, 9 / 16], atol=0.04)
    profile = inference.profile_interval(fit, y, parameter="a:to c vs b:x")
    assert_allclose(
        np.ravel(profile)[-2:], fit.summary().loc["a:to c vs b:x", ["lower", "upper"]], atol=0.003
    )


@whatever_the_checks
def test_a_move_seen_once_or_never():
    y = Y.assign(cause=next_state(Y))
    count = (y.state == "c") @ y.cause.notna().astype(int)
    moves = sw.report(clone(WEIBULL).fit(y)).transitions.loc["c"]
    upper = 1 - 0.025 ** (1 / count)
    assert_allclose(moves, [[1, 1 - upper, 1], [0, 0, upper]])
    with pytest.warns(sw.DoubtfulFitWarning, match="never seen"):
        inference.average_prediction(clone(WEIBULL).fit(y), y, times=1, state="c", cause="b")
    y.loc[y.index[(y.state == "c") & (y.censoring == "nc")][0], "cause"] = "b"
    estimate, lower, upper = sw.report(sw.WindowMultiState().fit(y)).transitions.loc["c", "b"]
    assert estimate == pytest.approx(1 / count, rel=0.1)
    assert 0 < lower < estimate / 5 and 5 * estimate < upper < 10 * estimate


def with_memory(in_durations):
    """The visits to a that follow b differ from those that follow c."""
    laws = dict.fromkeys(["a after b", "a after c", "b", "c"], Weibull(1.5))
    laws["a after b"] = Weibull(1.5, 1.5 if in_durations else 1)
    p = 0.5 if in_durations else 0.7
    moves = [[0, 0, p, 1 - p], [0, 0, 0.5, 0.5], [1, 0, 0, 0], [0, 1, 0, 0]]
    y = make_states(laws, moves, n_windows=300, length=10, random_state=0)
    return y, y.assign(state=y.state.str[0])


@pytest.mark.parametrize(("in_durations", "symptom"), [(True, "duration"), (False, "probability")])
def test_memory_is_found_and_its_advice_removes_it(in_durations, symptom):
    split, y = with_memory(in_durations)
    fit = clone(WEIBULL).fit(y)
    assert list(fit.checks_.index[fit.checks_.failed]) == ["memory"]
    assert fit.checks_.advice["memory"].startswith(f"In the state 'a': Its {symptom}")
    assert "FAILED" in str(sw.report(fit))  # It does not warn.
    with pytest.warns(sw.ModelCheckWarning, match="'memory' failed"):
        fit.predict_occupancy(times=1, state="a")
    with pytest.warns(sw.ModelCheckWarning, match="'memory' failed"):
        inference.bootstrap(WEIBULL, y, kind="parametric", n_resamples=2, random_state=0)
    assert not clone(WEIBULL).fit(split).checks_.failed.any()


def test_a_failed_check_names_its_state():
    laws = {"a": Exponential(1), "b": Weibull(3)}
    y = make_states(laws, [[0, 1], [1, 0]], n_windows=200, random_state=0)
    checks = sw.WindowMultiState(sw.WindowExponential()).fit(y).checks_
    assert checks.advice["distribution"].startswith("In the state 'b': ")


@whatever_the_checks
@pytest.mark.parametrize("kind", ["block", "parametric"])
def test_both_bootstraps_give_the_errors_of_the_tables(kind):
    def statistic(fit):
        return [fit.shares_["a"], fit.transition_probabilities_.loc["a", "b"]]

    model = sw.WindowMultiState(sw.WindowLogNormal(covariance="sandwich"))
    found = inference.bootstrap(
        model, Y, statistic=statistic, kind=kind, n_resamples=15, random_state=0
    )
    page = sw.report(model.fit(Y))
    limits = np.array([page.states.loc["a", "share"], page.transitions.loc["a", "b"]])
    assert_allclose(found.replicates.std(), (limits[:, 2] - limits[:, 1]) / 3.92, rtol=0.45)
    if kind == "parametric":  # Its windows follow the fit's own steady state, not the count.
        limits[0, 0] = model.predict_occupancy(times=np.inf, state="a")[0, 0, 0]
    assert_allclose(found.replicates.mean(), limits[:, 0], atol=0.02)


@whatever_the_checks
def test_windows_are_simulated_within_their_strata():
    model = sw.WindowMultiState(sw.WindowWeibull(strata="group"), formula="x")
    assert not inference.bootstrap(
        model, Y, kind="parametric", n_resamples=2, random_state=0
    ).n_failed


def test_a_coarse_clock_is_noticed():
    y = Y.assign(duration=np.ceil(2 * Y.duration) / 2, cause=next_state(Y))
    with pytest.warns(sw.DoubtfulFitWarning, match="multiples of 0.5"):
        clone(WEIBULL).fit(y[["duration", "censoring", "state", "cause", "window"]])


def test_a_search_chooses_the_family():
    y = make_states(dict.fromkeys("abc", Weibull(3)), MOVES, n_windows=60, random_state=0)
    grid = {"family": [sw.WindowExponential(), sw.WindowWeibull()]}
    search = GridSearchCV(sw.WindowMultiState(), grid, cv=WindowKFold(2)).fit(y)
    assert search.best_index_ == 1 and len(sw.report(search).states) == 12


@whatever_the_checks
def test_unknown_stretches_and_categories():
    hidden = Y.state.mask(np.random.default_rng(0).uniform(size=len(Y)) < 0.1, "?")
    y = from_transitions(Y.start, hidden, window=Y.window, window_stop=6, unknown="?")
    y["state"] = pd.Categorical(y.state, ["c", "unused", "b", "a"])
    with_cause = clone(WEIBULL).fit(y.assign(cause=next_state(y)))
    fit = clone(WEIBULL).fit(y)
    assert fit.states_ == list(fit.distributions_) == ["c", "b", "a"]
    assert fit.log_likelihood_ == with_cause.log_likelihood_
    moves = sw.report(fit, confidence=0.999).transitions
    assert MOVES.stack()[moves.index].between(moves.lower, moves.upper).all()


@whatever_the_checks
def test_shares_are_not_counted_where_visits_are_missing():
    first = Y.assign(cause=next_state(Y)).groupby("window").head(1)
    with pytest.warns(sw.DoubtfulFitWarning, match="shares of time .* are NaN"):
        states = sw.report(clone(WEIBULL).fit(first)).states.estimate.unstack()
    assert states[["share", "rate"]].isna().all(axis=None) and states["mean"].notna().all()


def relabelled(kind, label):
    return Y.assign(state=Y.state.mask(Y.index == Y.index[Y.censoring == kind][3], label))


def repeated():
    return Y.assign(state=Y.state.replace("c", "b"))


@pytest.mark.parametrize(
    ("table", "family", "message"),
    [
        (Y.drop(columns="state"), None, "needs the column 'state'"),
        (Y[Y.state == "a"], None, "two or more states, but the table holds only ['a']"),
        (relabelled("rc", "dead"), None, "In the state 'dead': None of its 1 row(s) ends"),
        (relabelled("nc", "once"), None, "can take WindowExponential()"),
        (repeated(), None, "merge_gaps(y, 0)"),
        (Y.assign(state=Y.state.map({"a": 0, "b": "0", "c": 1})), None, "read alike"),
        (Y.drop(columns="start"), None, "lacks ['start']"),
        (Y.assign(cause=next_state(Y).replace("c", "z")), None, "read as the next state"),
        (Y.assign(cause="a"), None, "was cut before it ended"),
        (Y.assign(cause=None), None, "In the state 'a': No row is known to be followed"),
        (Y, {"a": sw.WindowGamma()}, "family lacks the state 'b'"),
        (Y, sw.WindowPoisson(), "Use a continuous family"),
        (Y, sw.WindowGamma(onset_trend=0.1), "Use onset_trend='any'"),
        (Y, sw.WindowGamma(intervals="first"), "needs every row"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(table, family, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        sw.WindowMultiState(family).fit(table)


@whatever_the_checks
def test_the_remedies_for_a_state_seen_once_and_for_repeated_states():
    y = relabelled("nc", "once")
    families = dict.fromkeys("abc", sw.WindowWeibull()) | {"once": sw.WindowExponential()}
    with pytest.warns(sw.DoubtfulFitWarning, match="In the state 'once'"):
        once = sw.report(sw.WindowMultiState(families).fit(y)).states.loc["once"]
    assert once.estimate["mean"] == pytest.approx(y.duration[y.state == "once"].item())
    assert (once.upper > 5 * once.estimate).all()
    assert clone(WEIBULL).fit(merge_gaps(repeated(), 0)).states_ == ["a", "b"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict_distribution(), "No state is given"),
        (lambda fit: inference.mean_band(fit), "Use state= with one of"),
        (lambda fit: fit.predict_occupancy(times=1, state="z"), "state='z' was not fitted"),
        (lambda fit: fit.predict_occupancy(times=-1, state="a"), "times"),
        (lambda fit: fit.predict_occupancy(times=1, state="a", age=-1), "age"),
        (lambda fit: inference.incidence_band(fit, times=1, state="a", cause="a"), "state itself"),
    ],
)
def test_bad_questions(large, call, message):
    with pytest.raises(ValueError, match=message):
        call(large)


@whatever_the_checks
def test_displays_show_the_numbers_and_keep_labels_as_text():
    y = Y.assign(state=Y.state.replace("a", "_$a$"))
    fit = sw.WindowMultiState(sw.WindowWeibull(strata="group"), formula="x").fit(y)
    moves = sw.plotting.TransitionsDisplay.from_estimator(fit)
    pd.testing.assert_frame_equal(moves.data, sw.report(fit).transitions)
    assert moves.ax_.get_yticklabels()[0].get_text() == "_$a$ → b"
    later = sw.plotting.OccupancyDisplay.from_estimator(fit, y.head(1), state="b", times=[1, 2])
    assert_allclose(later.data[None].T, fit.predict_occupancy(y.head(1), [1, 2], state="b")[0])
    later = sw.plotting.OccupancyDisplay.from_estimator(fit, state="b")
    assert [t.get_text() for t in later.ax_.get_legend().texts] == ["_$a$", "b", "c", "u", "v"]
    plt.close("all")


def test_the_simulator_is_stationary_from_the_start():
    y = windows(30_000, length=1)
    shares = true_rates() * true_means()
    for edge in y.start == 0, y.stop == 1:
        assert_allclose(y.state[edge].value_counts(normalize=True)[list(LAWS)], shares, atol=0.01)
    assert_allclose(pd.crosstab(y.state, next_state(y), normalize="index"), MOVES, atol=0.015)


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (np.eye(3), "with 0 for the state itself"),
        ([[0, 1], [1, 0]], "a row and a column for each"),
        ({"a": {"z": 1}}, "moves names 'z'"),
        ([[0, 1, 0], [1, 0, 0], [1, 0, 0]], "no single steady state"),
        ([[0, 0, 1], [1, 0, 0], [0, 1, 0]], "lacks the next state 'b'"),
    ],
)
def test_the_simulator_refuses_bad_moves(moves, message):
    with pytest.raises(ValueError, match=message):
        make_states(LAWS, moves)
