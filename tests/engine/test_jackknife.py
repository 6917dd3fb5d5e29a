"""The jackknife and its degrees of freedom, against their definitions in plain dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gamma, gammaincc

import sklearn_window as sw
from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.row_derivatives import RowDerivatives
from sklearn_window._engine.leverage import ClusterMatrices
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull
from tests.oracles import jacobian, likelihood_of


@pytest.fixture(autouse=True)
def full_precision(monkeypatch):
    """The search of a large sample otherwise stops with its Hessian good to four digits."""
    monkeypatch.setattr("sklearn_window._engine.covariance._MAX_REFITS", 0)  # One step defines it.
    search = Objective.maximize
    monkeypatch.setattr(
        Objective, "maximize", lambda self, start, *_, **__: search(self, start, 1e-9)
    )


def table(sizes, n_columns, seed=0):
    """Right-censored Weibull rows in clusters of these sizes, in no order."""
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    X = pd.DataFrame(rng.normal(size=(len(cluster), n_columns))).add_prefix("x")
    t = rng.weibull(1.4, len(X)) * np.exp(rng.normal(0, 0.3, len(sizes))[cluster])
    y = {"duration": t.clip(max=2), "censoring": np.where(t < 2, "nc", "rc"), "subject": cluster}
    return X, pd.DataFrame(y)


class Definition:
    """Of a Weibull fit, in the parameters (log shape, log scale, slopes, shape slopes)."""

    def __init__(self, fit, X, y, counts=1):
        X, shaped = X.astype(float), list(fit.shape_features or [])
        design = np.zeros((len(y), 2, len(fit.params_)))
        design[:, 0, 0] = design[:, 1, 1] = 1
        design[:, 1, 2 : 2 + X.shape[1]], design[:, 0, 2 + X.shape[1] :] = X, X[shaped]
        core = design @ np.append(np.log(fit.params_.iloc[:2]), fit.params_.iloc[2:])
        shape, ended = np.exp(core[:, 0]), (y.censoring == "nc").to_numpy()
        z = shape * (np.log(y.duration.to_numpy()) - core[:, 1])
        surplus, hazard = ended - np.exp(z), np.exp(z)
        first = np.array([ended + surplus * z, -shape * surplus]).T
        mixed = shape * (surplus - hazard * z)
        second = np.array([[hazard * z**2 - surplus * z, mixed], [mixed, hazard * shape**2]]).T
        self.copies = np.ones(y.subject.nunique()) * counts if "subject" in y else counts
        cluster = y.subject.to_numpy() if "subject" in y else np.arange(len(y))
        survey = y.get("survey_weight", pd.Series(np.ones(len(y)))).to_numpy(float)
        survey = survey / np.average(survey, weights=self.copies[cluster])
        member = (cluster == np.arange(len(self.copies))[:, None]) * survey

        def by_cluster(second):
            return np.tensordot(member, np.swapaxes(design, 1, 2) @ second @ design, 1)

        weight = survey * self.copies[cluster]
        self.scores = member @ np.einsum("nc,ncp->np", first, design)
        self.observed = by_cluster(second)
        self.expected = by_cluster(np.average(second, axis=0, weights=weight))
        self.factors = member @ survey / member.sum(axis=1)
        columns = design[:, :, 2:].sum(axis=1)
        variances = np.atleast_2d(np.cov(columns.T, aweights=weight, ddof=0)).diagonal()
        self.prior = np.diag(np.append([0, 0], fit.alpha * weight.sum() * variances))

    def total(self, parts):
        return np.tensordot(self.copies, parts, 1) + self.prior

    def covariance(self, leave_out=True):
        information = self.total(self.observed)
        left = information - self.observed * leave_out
        moves, bread = np.linalg.solve(left, self.scores[..., None]), np.linalg.inv(information)
        return (moves[..., 0].T * self.copies) @ moves[..., 0] + bread @ self.prior @ bread

    def dof(self, c):
        """Each move is linear in the clusters' scores, whose covariances are taken as known."""
        each = np.repeat(np.arange(len(self.copies)), self.copies.astype(int))
        own, information = self.expected[each], self.total(self.expected)
        noise, bread = own * self.factors[each, None, None], np.linalg.inv(information)
        direct = np.linalg.solve(information - own, c[None, :, None])[..., 0]
        through_fit = (direct[:, None] @ own)[:, 0] @ bread
        shared = np.einsum("gp,gpq->gq", direct, noise)
        W = np.diag((shared * direct).sum(axis=1)) - shared @ through_fit.T - through_fit @ shared.T
        W += through_fit @ (noise.sum(axis=0) + self.prior) @ through_fit.T
        return (np.trace(W) + c @ bread @ self.prior @ bread @ c) ** 2 / np.sum(W**2)


def on_links(fit):
    """The covariance, and each interval's half-width in standard errors."""
    table = fit.summary()
    logged = np.arange(len(table)) < 2
    slope = np.where(logged, table.estimate, 1)
    half = (table.upper - table.estimate).to_numpy(copy=True)
    half[:2] = np.log(table.upper.iloc[:2] / table.estimate.iloc[:2])
    return fit.covariance_.to_numpy() / np.outer(slope, slope), half * slope / table.se.to_numpy()


def assert_follows_definition(fit, plain, tolerance=1e-6, parameters=slice(None)):
    covariance, multiples = on_links(fit)
    expected = plain.covariance()
    unit = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(covariance / unit, expected / unit, atol=1e-7)
    dof = [plain.dof(c) for c in np.eye(len(covariance))[parameters]]
    assert_allclose(multiples[parameters], stats.t.isf(0.025, dof), rtol=tolerance)


SIZES = {
    "small": [3] * 60,
    "unequal": [1, 1, 2, 2, 3, 4, 5, 6, 7, 9, 12, 16, 25, 40] * 3,
    "large": [150, 300, 420, 500, 700, 900],
}


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("survey", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0.05}, {"shape_features": ["x0", "x3"]}], ids=str
)
def test_clusters_of_any_size(sizes, survey, options):
    X, y = table(SIZES[sizes], 14)
    X["x1"] = np.cos(y.subject)
    y = y.assign(survey_weight=1 + y.subject % 3 + y.index % 2) if survey else y
    fit = sw.WindowWeibull(**options).fit(X, y)
    plain = Definition(fit, X, y)
    assert_follows_definition(fit, plain, 1e-4 if sizes == "unequal" else 1e-6)
    if sizes != "large":
        sandwich = on_links(fit.set_params(covariance="sandwich").fit(X, y))[0]
        assert_allclose(sandwich, plain.covariance(leave_out=False), atol=1e-7)


@pytest.mark.parametrize("in_order", [False, True])
def test_clusters_of_thousands_of_rows(in_order):
    X, y = table([1600, 1700, 1800, 2000, 2500], 4)
    y["survey_weight"] = 1 + y.index % 3
    y = y.sort_values("subject") if in_order else y
    fit = sw.WindowWeibull().fit(X.loc[y.index], y)
    assert_follows_definition(fit, Definition(fit, X.loc[y.index], y))


def test_an_effect_that_rests_on_one_small_cluster_of_many_parameters_is_model_based(monkeypatch):
    X, y = table([3] * 80, 12)
    X["one"] = y.subject == 7
    with pytest.warns(sw.DoubtfulFitWarning, match="rests on one"):
        fit = sw.WindowWeibull().fit(X, y)
    observed = sw.WindowWeibull(covariance="observed").fit(X, y).standard_errors_
    assert fit.standard_errors_["one"] == pytest.approx(observed["one"], rel=0.05)
    monkeypatch.delattr(RowDerivatives, "leverage_matrices")
    with pytest.warns(sw.DoubtfulFitWarning, match="rests on one"):
        assert_allclose(fit.summary(), sw.WindowWeibull().fit(X, y).summary(), rtol=1e-7)


def test_single_precision_is_safe_where_one_cluster_all_but_identifies_an_effect(monkeypatch):
    X, y = table([5] * 1300, 60)
    X["one"] = y.subject == 7
    fit = sw.WindowWeibull(alpha=2e-4).fit(X, y)
    assert any(gains.core.dtype == np.float32 for gains in fit._estimates().vcov.dof.gains)
    monkeypatch.setattr("sklearn_window._engine.covariance._SINGLE_PRECISION", np.inf)
    double = sw.WindowWeibull(alpha=fit.alpha).fit(X, y)._estimates().variance.dof()
    assert_allclose(fit._estimates().variance.dof(), double, rtol=1e-5)


@pytest.mark.parametrize("rank", [3, 12])
@pytest.mark.parametrize("norm", [0.01, 0.2, 0.6, 0.99])
def test_matrices_of_low_rank_act_as_the_whole_ones(rank, norm):
    rng = np.random.default_rng(0)
    basis, core = rng.normal(size=(250, rank, 15)), np.eye(rank) * rng.uniform(size=(250, 1, rank))
    whole = basis.swapaxes(1, 2) @ core @ basis
    factor = norm / np.linalg.norm(whole, axis=(1, 2))[:, None, None]
    whole, low = whole * factor, ClusterMatrices.of_low_rank(core * factor, basis)
    gains, scores = np.linalg.inv(np.eye(15) - whole) - np.eye(15), rng.normal(size=(250, 15))
    weight = rng.uniform(size=250)
    for own in low, ClusterMatrices(whole):
        assert_allclose(own.leave_out(scores)[0], (gains @ scores[..., None])[..., 0], atol=1e-9)
        assert_allclose(own.gains()[0].total(weight), np.tensordot(weight, gains, 1), atol=1e-7)
        assert_allclose(own.squared().total(weight), np.tensordot(weight, whole @ whole, 1))


@pytest.mark.parametrize("by_cluster", [False, True])
def test_a_category_of_many_levels(by_cluster):
    X, y = table([3, 4, 6] * 80, 1)
    X["site"] = pd.Categorical((y.subject if by_cluster else y.index) % 60)
    fit = sw.WindowWeibull().fit(X, y)
    plain = Definition(fit, pd.get_dummies(X, drop_first=True), y)
    assert_follows_definition(fit, plain, 2e-4, slice(0, None, 15))


def test_counted_rows_under_survey_weights_are_clusters_of_their_own():
    X, y = table([1] * 40, 5)
    y, counts = y.drop(columns="subject").assign(survey_weight=1 + y.index % 4), 1 + y.index % 3
    fit = sw.WindowWeibull().fit(X, y, sample_weight=counts)
    assert_follows_definition(fit, Definition(fit, X, y, counts.to_numpy()))


@pytest.mark.parametrize("alpha", [0, 1.0])
@pytest.mark.parametrize("sizes", [[2] * 1800, [2] * 1800 + [150] * 4], ids=["light", "mixed"])
def test_pooling_light_clusters_keeps_the_degrees_of_freedom(sizes, alpha):
    X, y = table(sizes, 1)
    y["survey_weight"] = np.where(y.subject % 3, 1, 4)
    fit = sw.WindowWeibull(covariance="jackknife", alpha=alpha / 10).fit(X, y)
    plain, found = Definition(fit, X, y), fit._estimates().variance.dof()
    assert_allclose(found[:2], [plain.dof(c) for c in np.eye(3)[:2]], rtol=0.05)
    assert_allclose(on_links(fit)[0].diagonal(), plain.covariance().diagonal(), rtol=1e-3)


def test_auto_takes_the_sandwich_only_if_every_effect_rests_on_many_clusters():
    X, y = table([3] * 2000, 12)
    assert sw.WindowWeibull().fit(X, y).covariance_type_ == "sandwich"
    X["rare"] = y.subject < 60
    assert sw.WindowWeibull().fit(X, y).covariance_type_ == "jackknife"


@pytest.mark.parametrize(
    "model", [sw.WindowWeibull(), sw.WindowGeneralizedGamma(shape_features=["x1"])], ids=repr
)
def test_a_leverage_is_the_trace_of_the_rows_part_in_the_information(model):
    X, y = table([2] * 20, 3)
    objective = likelihood_of(model, X, y)
    terms, rows = objective.contributions(objective.start() + 0.1), np.arange(40)
    inverse = np.cov(np.random.default_rng(0).normal(size=(objective.layout.size, 20)))
    parts = terms.curvatures(rows, np.ones(40), rows, 40)
    assert_allclose(terms.leverages(inverse), np.tensordot(parts, inverse, 2))


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_a_cluster_that_holds_more_than_all_the_information_still_widens_the_interval():
    """The other clusters curve the wrong way, so a plain Newton step would be short."""
    X, y = table([8] * 12, 0)
    y = y.assign(censoring="nc", duration=np.exp(0.1 * np.cos(y.index) + (y.subject == 0) * 5))
    X = pd.DataFrame({"x": np.sin(y.index)})
    fit = sw.WindowWeibull().fit(X, y)
    plain = Definition(fit, X, y)
    leverages = np.linalg.eigvals(np.linalg.solve(plain.total(plain.observed), plain.observed[0]))
    assert leverages.real.max() > 1
    assert on_links(fit)[0][0, 0] > 2 * plain.covariance()[0, 0]


def test_alternating_degrees_of_freedom_follow_the_expected_information():
    x = np.random.default_rng(0).normal(size=14)
    dists = Exponential(np.exp(0.5 * x)), Exponential(3 * np.exp(-0.3 * x))
    y = make_windows(*dists, n_windows=14, length=6, both_states=True, random_state=0)
    X = pd.DataFrame({"x": x[y.window]})
    fit = sw.WindowAlternating(sw.WindowExponential()).fit(X, y)
    (a, b, c, d), state = fit.params_, y.state.to_numpy()
    means = np.array([a * np.exp(b * X.x), c * np.exp(d * X.x)])
    both = np.column_stack([np.ones(len(y)), X.x] * 2)
    own, odds = both * (state[:, None] == [0, 0, 1, 1]), both * [1, 1, -1, -1]
    exposure = (y.duration / means[state, y.index]).groupby(state).transform("mean").to_numpy()
    opening = (
        y.censoring.isin(["lc", "dc"]).to_numpy() * means.prod(axis=0) / means.sum(axis=0) ** 2
    )
    rows = np.einsum("n,np,nq->npq", exposure, own, own)
    rows += np.einsum("n,np,nq->npq", opening, odds, odds)
    plain = object.__new__(Definition)
    plain.expected = np.array([rows[y.window == w].sum(axis=0) for w in range(14)])
    plain.copies, plain.factors, plain.prior = np.ones(14), np.ones(14), np.zeros((4, 4))
    assert_allclose(fit._estimates().variance.dof(), [plain.dof(c) for c in np.eye(4)], rtol=1e-5)


def test_alternating_with_shapes_is_one_newton_step_without_each_window():
    x = np.random.default_rng(0).normal(size=16)
    dists = Weibull(0.8, np.exp(0.5 * x)), Weibull(1.5, 2)
    y = make_windows(*dists, n_windows=16, length=8, both_states=True, random_state=0)
    x, state, t = x[y.window], y.state.to_numpy(), y.duration.to_numpy()
    fit = sw.WindowAlternating().fit(x[:, None], y)
    logged, kinds = np.array([1, 1, 0] * 2, bool), [y.censoring == k for k in ("nc", "rc", "lc")]

    def by_window(p):
        shapes, scales = np.exp(p[[0, 3], None]), np.exp(p[[1, 4], None] + p[[2, 5], None] * x)
        means = scales * gamma(1 + 1 / shapes)
        k, scale, mean = shapes[state, 0], scales[state, y.index], means[state, y.index]
        hazard, opening = (t / scale) ** k, np.log(mean / means.sum(axis=0))
        terms = np.log(k * hazard / t) - hazard, -hazard, opening - hazard - np.log(mean)
        whole_window = opening + np.log(gammaincc(1 / k, hazard))
        return np.bincount(y.window, np.select(kinds, terms, whole_window))

    point = np.where(logged, np.log(np.abs(fit.params_)), fit.params_)
    own = -jacobian(lambda p: jacobian(by_window, p, 1e-4), point, 1e-4).T
    moves = np.linalg.solve(own.sum(axis=0) - own, jacobian(by_window, point).T[..., None])[..., 0]
    errors = fit.standard_errors_ / np.where(logged, fit.params_, 1)
    assert_allclose(errors, np.linalg.norm(moves, axis=0), rtol=1e-5)


def test_alternating_leverages_include_the_opening_state():
    y = make_windows(Exponential(1), Exponential(3), n_windows=30, both_states=True, random_state=0)
    fit = sw.WindowAlternating(sw.WindowExponential()).fit(y)
    terms = fit._likelihood(fit._read(None, y)).contributions(np.array([0.1, 1.0]))
    rows = np.arange(len(y))
    each, inverse = terms.curvatures(rows, np.ones(len(y)), rows, len(y)), np.eye(2) + 0.3
    assert_allclose(terms.leverages(inverse), np.tensordot(each, inverse, 2))


def test_the_expected_information_of_an_opening_is_the_same_in_either_state():
    y = make_windows(Weibull(0.8), Weibull(2, 3), n_windows=30, both_states=True, random_state=0)
    fit, point = sw.WindowAlternating().fit(y), np.array([0.1, -0.2, 1.0, 0.6])
    sample = fit._read(None, y)
    terms = fit._likelihood(sample).contributions(point).typical(np.ones(len(y)))
    each = terms.curvatures(
        np.arange(len(y)), np.ones(len(y)), 2 * sample.state + sample.running, 4
    )
    each /= np.bincount(2 * sample.state + sample.running)[:, None, None]
    assert_allclose(each[1] - each[0], each[3] - each[2], atol=1e-12)


def test_the_variance_of_a_sum():
    first, second = Variance(np.array(4.0), lambda: 5.0), Variance(np.array(9.0), lambda: 20.0)
    assert first.plus(second, 0.5).value == 4 + 9 + 2 * 0.5 * 2 * 3
    assert first.plus(second).dof() == pytest.approx(13 / (4 / 5 + 9 / 20))


def test_a_resample_repeats_the_copies_of_a_counted_row():
    clusters = Clusters(None, np.ones(3), np.array([1.0, 2, 3]), None, False, "")
    assert clusters.repeated(np.array([2, 0, 2])).copies.tolist() == [2, 0, 6]


def test_kaplan_meier_has_one_degree_of_freedom_fewer_than_its_equal_clusters():
    """As the mean of eight cluster totals has. The clusters differ only in who ends first."""
    window, rank = np.divmod(np.arange(8 * 200), 200)
    y = sw.intervals.from_durations(1 + rank + window / 100, window=window)
    variance = sw.WindowKaplanMeier().fit(y)._result.hazard_variance(None, np.array([[100.5]]))
    assert_allclose(variance.dof(), 7, rtol=1e-3)
