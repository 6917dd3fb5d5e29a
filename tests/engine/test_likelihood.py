from dataclasses import replace

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_window import WindowPhaseType
from sklearn_window import distributions as dists
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.model import FamilyModel
from sklearn_window._engine.newton import by_differences, maximize
from sklearn_window.intervals import from_durations
from sklearn_window.intervals._table import read_table
from tests.oracles import assert_derivatives, jacobian, row_likelihood

nan = np.nan
EVERY_KIND = pd.DataFrame(
    [
        *((1.5, kind, age, nan) for kind in ("nc", "rc", "lc", "dc") for age in (nan, 0, 0.5)),
        *(
            (low, kind, age, 2.0)
            for kind in ("nc", "lc")
            for age in (nan, 0.5)
            for low in (0, 1, 1.9999)
        ),
        *((0.0, kind, nan, nan) for kind in ("rc", "lc", "dc")),
        (0.0, "lc", nan, 1e-4),
    ],
    columns=["duration", "censoring", "age", "duration_upper"],
)
FRAMES = EVERY_KIND.head(12).pipe(lambda y: pd.concat([y, y.assign(duration=0.5)]))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dists.Exponential(2), stats.expon(scale=2)),
        (dists.Weibull(0.7, 2), stats.weibull_min(0.7, scale=2)),
        (dists.Gamma(2.5, 1), stats.gamma(2.5)),
        (dists.LogNormal(0.8, 2), stats.lognorm(0.8, scale=2)),
        (dists.GeneralizedPareto(-0.2, 2), stats.genpareto(-0.2, scale=2)),
    ],
)
def test_every_row_kind_equals_quadrature(ours, theirs):
    truth = [row_likelihood(theirs, **row) for row in EVERY_KIND.to_dict("records")]
    assert_allclose(
        np.exp(sampling_model(None).row_log_likelihoods(ours, read_table(EVERY_KIND))),
        truth,
        rtol=1e-7,
    )


@pytest.mark.parametrize(("shape", "period"), [(1.4, 0.5), (0.4, 1e-6), (6, 0.01), (2, 8.0)])
def test_frames_equal_mpmath_where_differences_cancel(shape, period):
    with mp.workdps(400):

        def r(j):
            return mp.gammainc(
                1 / mp.mpf(shape), (j * mp.mpf(period)) ** shape, mp.inf, regularized=True
            )

        for k in (1, 2, 7):
            at_least = r(k - 1) - r(k)
            truth = [
                (at_least - r(k) + r(k + 1)) / (1 - r(1)),
                at_least / (1 - r(1)),
                at_least,
                r(k - 1),
            ]
            rows = read_table(from_durations([k * period] * 4, ["nc", "rc", "lc", "dc"]))
            found = sampling_model(period).row_log_likelihoods(dists.Weibull(shape), rows)
            assert_allclose(found, [float(mp.log(p)) for p in truth], rtol=1e-9, atol=1e-9)


def test_a_band_far_in_the_tail():
    rows = read_table(from_durations([100.0], duration_upper=[100.001]))
    truth = -1e4 + np.log(-np.expm1(1e4 - 100.001**2))
    assert_allclose(
        sampling_model(None).row_log_likelihoods(dists.Weibull(2), rows), truth, rtol=1e-13
    )


@pytest.mark.parametrize(("table", "period"), [(EVERY_KIND, None), (FRAMES, 0.5), (FRAMES, 0.001)])
@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        (dists.Exponential, []),
        (dists.Weibull, [0.4]),
        (dists.Gamma, [-0.5]),
        (dists.LogNormal, [0.2]),
        *((dists.GeneralizedPareto, [shape]) for shape in (-0.2, 0.0, 0.5)),
    ],
)
def test_derivatives_equal_differences(family, shapes, table, period):
    rng = np.random.default_rng(0)
    sample = replace(
        read_table(table), X=rng.normal(size=(len(table), 2)), weight=rng.uniform(1, 2, len(table))
    )
    objective = FamilyModel(family, sampling_model(period), Effects(["a", "b"])).objective(sample)
    point = np.array([0.8, *shapes, 0.1, -0.2])
    with np.errstate(all="ignore"):
        assert_derivatives(objective, point)
        assert_allclose(
            objective.row_scores(point).scores() @ sample.weight, objective(point)[1], rtol=1e-9
        )
        assert_derivatives(objective.log_mean, point)


def test_differenced_families_have_the_right_gradient():
    objective = WindowPhaseType(3)._bare_model().objective(read_table(EVERY_KIND))
    point = np.array([-0.5, -0.3, -0.6, 1.0, 0.2])
    with np.errstate(all="ignore"):
        assert_allclose(objective(point)[1], jacobian(lambda p: objective(p)[0], point), atol=1e-4)
        assert_allclose(
            objective(point)[2], jacobian(lambda p: objective(p)[1], point, 1e-3), atol=1e-2
        )


def test_equal_rows_share_a_slot():
    likelihood = sampling_model(None).grouped(
        read_table(np.tile([1.0, 2.0, 3.0], 1000)), collapse=True
    )
    assert likelihood.slot_weights(np.ones(3000)).tolist() == [1000] * 3


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (lambda p: -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2, "converged"),
        (lambda p: -np.exp(-p[0]) - p[1] ** 2, "unbounded"),
        (lambda p: -((p[0] - 1) ** 2), "flat"),
    ],
)
def test_newton_tells_a_maximum_from_none(function, status):
    assert (
        maximize(by_differences(function), np.array([-1.2, 1.0]), tolerance=1e-6).status == status
    )


def test_newton_respects_bounds():
    objective = by_differences(lambda p: -((p[0] - 3) ** 2) - (p[0] - p[1]) ** 2)
    found = maximize(objective, np.zeros(2), upper=np.array([1.0, np.inf]))
    assert_allclose(found.point, [1, 1], atol=1e-6)
    assert found.free.tolist() == [False, True]
