import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from sklearn_window._engine.hazards.gaps import as_fleet, event_runs, period_runs
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window._engine.hazards.posterior import Penalized
from sklearn_window._engine.hazards.priors import Expansion
from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_rows
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood
from sklearn_window._helpers.rounding import rank_times
from sklearn_window.intervals import from_events
from sklearn_window.intervals._table import read_table
from tests.oracles import assert_derivatives, jacobian

RNG = np.random.default_rng(0)
TIED = as_fleet(
    read_table(
        from_events(
            RNG.integers(1, 30, 80),
            window=RNG.integers(12, size=80),
            window_start=0,
            window_stop=30,
            starts_at_event=True,
            merge_overlaps=True,
        )
    )
)
Z = RNG.normal(size=(len(TIED), 2))
WEIGHT = RNG.uniform(1, 2, len(TIED))
EDGES = np.array([2.0, 5.0])
POINT = np.array([0.5, -0.2, 0.1, 0.3, -0.4])
RUNS, TIMES = event_runs(TIED, EDGES)


@pytest.mark.parametrize(("periods", "efron"), [(None, True), (None, False), (4, False)])
def test_derivatives_and_score_residuals(periods, efron):
    runs = RUNS if periods is None else period_runs(TIED, EDGES, RUNS, TIMES, lambda _: periods)
    likelihood = PartialLikelihood(runs, Z, WEIGHT, efron)
    assert_derivatives(likelihood, POINT)
    # A row's score residual is the derivative of the score in that row's weight.
    truth = jacobian(lambda w: PartialLikelihood(runs, Z, w, efron)(POINT)[1], WEIGHT)
    assert_allclose(CoxDerivatives(likelihood.at(POINT)).scores().T, truth, atol=1e-7)
    assert_allclose(
        likelihood.event_weight @ likelihood.at(POINT).event_terms(), likelihood(POINT)[0]
    )


@pytest.mark.parametrize("periods", [None, 4])
def test_the_information_allotted_to_groups_adds_up(periods):
    runs = RUNS if periods is None else period_runs(TIED, EDGES, RUNS, TIMES, lambda _: periods)
    sets, rows = PartialLikelihood(runs, Z, WEIGHT, False).at(POINT), np.arange(len(TIED))
    parts = CoxDerivatives(sets).allotted(rows, np.ones(len(rows)), TIED.window, 12)
    assert_allclose(parts.sum(axis=0), -sets.hessian, atol=1e-10)
    assert np.linalg.eigvalsh(parts).min() > -1e-10
    some = rows[TIED.window == 3]
    half = CoxDerivatives(sets).allotted(some, np.full(len(some), 0.5), 0 * some, 1)
    assert_allclose(half[0], parts[3] / 2, atol=1e-10)


def test_a_group_that_holds_a_covariate_alone_takes_all_its_information_along():
    own = TIED.window == 3
    X, rows = np.column_stack([Z[:, 0], own]), np.arange(len(TIED))
    sets = PartialLikelihood(RUNS, X, WEIGHT, True).at(POINT)
    lost = CoxDerivatives(sets).curvatures(rows, WEIGHT, TIED.window, 12)[3]
    rest = PartialLikelihood(event_runs(TIED.take(~own), EDGES)[0], X[~own], WEIGHT[~own], True)
    assert_allclose(lost, rest(POINT)[2] - sets.hessian, atol=1e-10)
    assert_allclose(lost[-1], -sets.hessian[-1], atol=1e-10)


def test_efron_counts_rows_by_frequency_whatever_the_scale_of_the_weights():
    counts = 1 + np.arange(len(TIED)) % 3
    rows = np.repeat(np.arange(len(TIED)), counts)
    repeated = PartialLikelihood(event_runs(TIED.take(rows), EDGES)[0], Z[rows], WEIGHT[rows], True)
    counted = PartialLikelihood(RUNS, Z, 1000 * WEIGHT * counts, True, counts)
    assert_allclose(counted(POINT)[1], 1000 * repeated(POINT)[1])


def test_risks_of_very_different_size_do_not_swamp_each_other():
    x = 40 * Z[:, :1]
    now = TIED.stop[TIED.ended, None]
    linear = np.where((TIED.start < now) & (now <= TIED.stop), x.T, -np.inf)
    shares, ones = softmax(linear, axis=1), np.ones(len(TIED))
    means = shares @ x[:, 0]
    likelihood = PartialLikelihood(RUNS, x, ones, False)
    value, gradient, hessian = likelihood(point := np.array([0, 0, 0, 1.0]))
    assert_allclose(value, np.sum(x[TIED.ended, 0] - logsumexp(linear, axis=1)))
    assert_allclose(
        [gradient[-1], CoxDerivatives(likelihood.at(point)).scores()[-1].sum()],
        np.sum(x[TIED.ended, 0] - means),
    )
    assert_allclose(hessian[-1, -1], -np.sum(shares * (x.T - means[:, None]) ** 2))


def test_calendar_periods_hold_all_time_at_risk():
    exposure = PartialLikelihood(
        period_runs(TIED, EDGES, RUNS, TIMES, lambda _: 1), Z, np.ones(len(TIED)), False
    ).exposure
    assert_allclose(30 * exposure[:, 0].sum(), np.minimum(TIED.duration, 2).sum())
    assert_allclose(30 * exposure.sum(), TIED.duration.sum())


@pytest.mark.parametrize("skew", [0.0, 1e-4, 0.7])
def test_derivatives_of_the_posterior(skew):
    expansion = Expansion(np.array([1.0, 0.5, 0.0]), np.tri(3), np.full(3, skew))
    assert_derivatives(
        Penalized(PartialLikelihood(RUNS, Z, WEIGHT, True), expansion, np.array([0.0, 3.0])), POINT
    )


def test_product_limit_sandwich_is_the_infinitesimal_jackknife(monkeypatch):
    monkeypatch.setattr("sklearn_window._engine.hazards.product_limit._PIECE", 7)
    entry = np.where(Z[:, 0] > 0, TIED.duration / 3, 0.0)
    rows = rank_rows(entry, TIED.duration, TIED.ended & (TIED.duration < 9), TIED.tolerance)
    influence = jacobian(lambda w: ProductLimit(rows, w).log_survival, WEIGHT) * WEIGHT[:, None]
    by_window = np.array([influence[TIED.window == w].sum(axis=0) for w in range(12)])
    assert_allclose(
        ProductLimit(rows, WEIGHT).variance(TIED.window), (by_window**2).sum(axis=0), rtol=1e-6
    )


def test_close_times_do_not_chain_into_one_tie():
    distinct, _ = rank_times(np.arange(1000) * 1e-7, np.full(1000, 1e-6))
    assert 45 <= len(distinct) <= 55
