"""Every wrapper takes every member and every sampling option, or refuses for a statistical reason.

A fit's log-likelihood must equal one that is written afresh, and be at its peak. Each wrapper meets
each member, and the options take turns. With SKLEARN_WINDOW_ALL_COMBINATIONS=1 each pair meets
every option, which takes many minutes.
"""

import os
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

import sklearn_window as sw
from tests.estimators import CLASSES, example
from tests.plain_likelihood import over_a_normal_effect, row_log_likelihoods
from tests.processes import LENGTH, observe

# The members need not suit the rows.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")

EVERYTHING = bool(os.environ.get("SKLEARN_WINDOW_ALL_COMBINATIONS"))
MEMBERS = {
    "exponential": sw.WindowExponential(),
    "Weibull": sw.WindowWeibull(),
    "gamma": sw.WindowGamma(),
    "log-normal": sw.WindowLogNormal(),
    "log-logistic": sw.WindowLogLogistic(),
    "generalised gamma": sw.WindowGeneralizedGamma(),
    "SciPy": sw.WindowFamily(stats.weibull_min),
    "spline": sw.WindowSpline(),
    "hazard spline": sw.WindowSpline("hazard"),
    "mixture": sw.WindowMixture([sw.WindowExponential()] * 2, n_starts=1),
    "phase-type": sw.WindowPhaseType(n_starts=1),
}
WRAPPERS = {
    "none": lambda member: member,
    "strata": lambda member: member.set_params(strata="species"),
    "causes": sw.WindowCompetingRisks,
    "subjects": sw.WindowMixedEffects,
    "subjects of causes": lambda member: sw.WindowMixedEffects(sw.WindowCompetingRisks(member)),
    "subjects of strata": lambda member: sw.WindowMixedEffects(WRAPPERS["strata"](member)),
    "causes in strata": lambda member: sw.WindowCompetingRisks(WRAPPERS["strata"](member)),
    "trees": lambda member: sw.WindowGradientBoosting(member, max_iter=3, early_stopping=False),
}


def at_least(y):
    return y[y.duration >= 0.5].assign(truncation_lower=0.5)


def ended_only(y):
    y = y[y.censoring.isin(["nc", "lc"])]
    return y.assign(truncation_upper=LENGTH - y.start)


def surveyed(y):
    return y.assign(survey_weight=1 + y.subject % 3)


def in_epochs(y):
    return y.assign(epoch_period=1.0)


# How the rows are observed, what is then done to the table, and the member's options.
OPTIONS = {
    "plain": ({}, None, {}),
    "ages": ({"ages": True, "delayed": True}, None, {}),
    "frames": ({"frames": True}, None, {"resolution": 1}),
    "epochs": ({"frames": True}, in_epochs, {"resolution": 1}),
    "bands": ({"bands": True}, None, {}),
    "given trend": ({"trend": 0.15}, None, {"onset_trend": 0.15}),
    "estimated trend": ({"trend": 0.15}, None, {"onset_trend": "estimate"}),
    "any trend": ({"trend": 0.15}, None, {"onset_trend": "any"}),
    "recall": ({"recall_sd": 0.2, "edges": False}, None, {}),
    "survey": ({}, surveyed, {}),
    "lower bound": ({}, at_least, {}),
    "upper bound": ({}, ended_only, {}),
}


@cache
def table(option, has_humps=False):
    """30 subjects with log time ratios of 0.3 x and N(0, 0.25), and two equally likely causes."""
    (observed, edit, _), rng, parts = OPTIONS[option], np.random.default_rng(0), []
    for subject, effect in enumerate(stats.norm(0, 0.25).ppf(rng.permutation(30) / 30 + 1 / 60)):

        def draw(rng, x, effect=effect):
            length = 2 * rng.weibull(1.6, len(x))
            if has_humps:
                length = rng.exponential(rng.choice([0.4, 0.4, 5], len(x)))
            return length * np.exp(0.3 * x + effect), rng.integers(2, size=len(x))

        rows = observe(rng, 20 if has_humps else 10, draw=draw, covariate=True, **observed)
        parts.append(rows.assign(subject=subject, species="ab"[subject % 2]))
    y = pd.concat(parts, ignore_index=True)
    return (edit(y) if edit else y).reset_index(drop=True)


class Plain:
    """A fit's log-likelihood by `tests.plain_likelihood`, with its level moved by `shift`."""

    def __init__(self, fit, member, y):
        self.y, self.is_mixed = y, isinstance(fit, sw.WindowMixedEffects)
        self.sd = fit.params_["subject_sd"] if self.is_mixed else 0.0
        on_hazard = getattr(member, "covariates", "") == "hazard"
        self.ratio = "hazard_ratio" if on_hazard else "time_ratio"
        # A spline's knots stay where they are, so its free level is that of the hazard.
        self.level = "hazard_ratio" if isinstance(member, sw.WindowSpline) else "time_ratio"
        self.is_estimated = member.onset_trend == "estimate"
        self.options = {
            "causes": getattr(fit, "causes_", ()),
            "rate": fit._fitted_sampling().onsets.rate if self.is_estimated else member.onset_trend,
            "framed": member.resolution == 1,
        }
        typical = fit._result.typical if self.is_mixed else fit._result
        self.groups, self.scores = [], cache(self._scores)
        for _, rows in y.groupby(["x", "species"] if member.strata else "x"):
            dist = typical.distribution(fit._read_rows(rows.head(1)))[0]
            self.groups.append((rows, dist.law if "epoch_period" in y else dist))

    def _scores(self, shift, onsets):
        """Of each row, or with random effects of each subject."""

        def given(effect):
            values, ratio = np.empty(len(self.y)), {self.ratio: np.exp(effect)}
            ratio[self.level] = ratio.get(self.level, 1.0) * np.exp(shift)
            for rows, dist in self.groups:
                values[rows.index] = row_log_likelihoods(
                    rows, dist, onsets=onsets, **self.options, **ratio
                )
            return values

        return over_a_normal_effect(given, self.sd, self.y.subject) if self.is_mixed else given(0)

    def total(self, shift=0.0):
        """Survey weights are scaled to a mean of 1."""
        weight = self.y.get("survey_weight", pd.Series(1.0, self.y.index))
        weight = weight / weight.mean()
        weight = weight.groupby(self.y.subject).first() if self.is_mixed else weight
        return self.scores(shift, self.is_estimated) @ weight


def assert_criteria(fit, count, n_rows):
    assert fit.aic_ == pytest.approx(2 * count - 2 * fit.log_likelihood_, abs=0.01)
    assert fit.bic_ == pytest.approx(np.log(n_rows) * count - 2 * fit.log_likelihood_, abs=0.03)


def is_quick(wrapper, member, option):
    """Integrals within integrals take seconds."""
    depth = ("subjects" in wrapper) + ("causes" in wrapper) + ("strata" in wrapper)
    if depth > 1 and member != "Weibull":
        return False
    depth += member in ("generalised gamma", "SciPy", "mixture", "phase-type") or "spline" in member
    return depth + (option in ("frames", "epochs", "bands", "recall", "upper bound")) < 3


def combinations():
    options = list(OPTIONS)
    for (row, wrapper), (column, member) in product(enumerate(WRAPPERS), enumerate(MEMBERS)):
        if wrapper == "trees" and "spline" in member:  # It is refused below.
            continue
        turn = (column + 5 * row) % len(options)
        chosen = options[turn:] + options[:turn]
        if not EVERYTHING:
            chosen = [option for option in chosen if is_quick(wrapper, member, option)][:1]
        yield from ((wrapper, member, option) for option in chosen)


@pytest.mark.parametrize(("wrapper", "member", "option"), list(combinations()))
def test_the_fit_is_at_the_peak_of_the_plain_likelihood(wrapper, member, option):
    y = table(option, member in ("mixture", "phase-type"))
    inner = clone(MEMBERS[member]).set_params(**OPTIONS[option][2])
    fit = WRAPPERS[wrapper](inner).set_params(formula="x").fit(y)
    plain, scores = Plain(fit, inner, y), fit.score_samples(y)
    scores = np.bincount(y.subject, scores) if plain.is_mixed else scores
    assert_allclose(scores, plain.scores(0.0, False), atol=1e-3)
    if wrapper == "trees":  # They stop short of a peak.
        return
    total = plain.total()
    assert fit.log_likelihood_ == pytest.approx(total, abs=0.01)
    if EVERYTHING or not plain.is_mixed:  # The level has a standard error of about 0.05.
        assert max(plain.total(-0.003), plain.total(0.003)) < total
    if "spline" not in member:
        n_used = len(y) - (option == "any trend") * y.age.isna().sum()
        assert_criteria(fit, len(fit.params_), n_used)


@pytest.mark.parametrize("member", MEMBERS)
def test_alternating_states_add_the_probabilities_of_the_openings(member):
    law = sw.distributions.Weibull(1.6, 2)
    if member in ("mixture", "phase-type"):
        law = sw.distributions.Coxian([2.5, 0.2], [0.3])
    y = sw.datasets.make_windows(law, law, n_windows=80, length=8, both_states=True, random_state=0)
    fit, total = sw.WindowAlternating(MEMBERS[member]).fit(y), 0.0
    means = {state: dist.mean() for state, dist in fit.distributions_.items()}
    for state, rows in y.groupby("state"):
        total += row_log_likelihoods(rows, fit.distributions_[state]).sum()
        total += rows.censoring.isin(["lc", "dc"]).sum() * np.log(
            means[state] / sum(means.values())
        )
    assert fit.log_likelihood_ == pytest.approx(total, abs=0.01)
    if "spline" not in member:
        assert_criteria(fit, len(fit.params_), len(y))


OF_STATES = {
    "given trend": "visits to all states cannot grow or fall together",
    "estimated trend": "visits to all states cannot grow or fall together",
    "recall": "cannot allow for the errors",
}


@pytest.mark.parametrize("option", [each for each in OPTIONS if each != "survey"])
def test_two_states_that_take_turns_add_nothing_to_their_separate_fits(option):
    """Their moves are certain. Survey weights would be scaled anew in each separate fit."""
    member = ["Weibull", "spline", "gamma"][len(option) % 3]
    y, inner = table(option), clone(MEMBERS[member]).set_params(**OPTIONS[option][2])
    following = y.species.map({"a": "b", "b": "a"}).where(y.cause.notna())
    model, states = sw.WindowMultiState(inner), y.assign(state=y.species, cause=following)
    if option in OF_STATES:
        with pytest.raises(ValueError, match=OF_STATES[option]):
            model.fit(states)
        return
    fit, apart = model.fit(states), [clone(inner).fit(rows) for _, rows in y.groupby("species")]
    assert fit.log_likelihood_ == pytest.approx(sum(each.log_likelihood_ for each in apart))
    assert n_parameters(fit) == pytest.approx(sum(map(n_parameters, apart)), abs=0.01)


def n_parameters(fit):
    count = fit.aic_ / 2 + fit.log_likelihood_
    assert_criteria(fit, count, sum(fit.counts_.values()))
    return count


def test_a_wrapper_of_splines_counts_the_parameters_of_its_separate_fits():
    """Without running rows its likelihood is the product of theirs."""
    y, spline = table("plain").query("censoring in ['nc', 'rc']"), sw.WindowSpline()
    y = y[["duration", "censoring", "cause", "species"]]
    alone = clone(spline).fit(y)
    assert n_parameters(alone) == pytest.approx(alone.effective_df_)
    by_cause = [y.assign(censoring=np.where(y.cause == cause, "nc", "rc")) for cause in (0, 1)]
    by_species = [rows for _, rows in y.groupby("species")]
    for wrapper, tables in ("causes", by_cause), ("strata", by_species):
        expected = sum(clone(spline).fit(each).effective_df_ for each in tables)
        assert_criteria(WRAPPERS[wrapper](clone(spline)).fit(y), expected, len(y))
    twins = pd.concat([y.assign(subject=0), y.assign(subject=1)])  # They do not differ at all.
    expected = clone(spline).fit(twins).effective_df_ + 1
    assert_criteria(sw.WindowMixedEffects(spline).fit(twins), expected, len(twins))


def test_alternating_splines_count_about_those_of_their_separate_fits():
    y = example("WindowAlternating")[1]
    expected = sum(sw.WindowSpline().fit(rows).effective_df_ for _, rows in y.groupby("state"))
    assert n_parameters(sw.WindowAlternating(sw.WindowSpline()).fit(y)) == pytest.approx(
        expected, abs=0.3
    )


@pytest.mark.parametrize("wrapper", [*list(WRAPPERS)[:-1], "states"])
def test_a_slope_that_a_ridge_holds_at_zero_is_not_counted(wrapper):
    y = example("WindowAlternating")[1] if wrapper == "states" else table("plain")
    wrap = WRAPPERS.get(wrapper, sw.WindowAlternating)
    without = wrap(sw.WindowWeibull()).fit(y)
    held = wrap(sw.WindowWeibull(alpha=1e5)).set_params(formula="x").fit(y)
    assert_criteria(held, len(without.params_), len(y))


OUTER = {
    "WindowAlternating": sw.WindowAlternating,
    "WindowCompetingRisks": sw.WindowCompetingRisks,
    "WindowGradientBoosting": WRAPPERS["trees"],
    "WindowMixedEffects": sw.WindowMixedEffects,
    "WindowMultiState": sw.WindowMultiState,
    "WindowMixture": lambda member: sw.WindowMixture([member, sw.WindowLogNormal()], n_starts=1),
    "WaitingTimeMixture": lambda member: sw.WaitingTimeMixture(member, length=365),
}
OF_SINGLE_FAMILIES = ["WindowMixture", "WaitingTimeMixture"]
# Members, the words of the reason, and the outer estimators that refuse them. The last row counts.
REASONS = [
    (
        [name for name in CLASSES if not hasattr(CLASSES[name], "summary")],
        "no parametric likelihood",
        OUTER,
    ),
    (["LifelinesCox", "WindowKaplanMeier"], "no parametric likelihood", OUTER),
    (["GapTimeCox"], "calendar time, and no distribution of durations", OUTER),
    (["WindowGPDTail"], "only the durations above a threshold", OUTER),
    (["WindowGradientBoosting"], "trees have no parameters", OUTER),
    (["WindowAlternating", "WindowMultiState"], "several states", OUTER),
    (["WindowMixedEffects"], "joins all of a subject's rows, so it goes outermost", OUTER),
    (["WindowCompetingRisks"], "causes as well", OUTER.keys() - {"WindowMixedEffects"}),
    (["WindowSpline", "WindowMixture", "WindowPhaseType"], "could not tell", OF_SINGLE_FAMILIES),
    (["WindowSpline"], "knots and smoothness are chosen for a linear", ["WindowGradientBoosting"]),
    (["WaitingTimeMixture"], "first wait", [*OF_SINGLE_FAMILIES, "WindowAlternating"]),
    (["WindowPoisson", "WindowNegativeBinomial"], "whole.number", OUTER),
    (
        ["WindowPoisson", "WindowNegativeBinomial", "WaitingTimeMixture"],
        "hazard in continuous time",
        ["WindowCompetingRisks", "WindowMultiState"],
    ),
]
REFUSED = {(o, m): words for members, words, outers in REASONS for m in members for o in outers}


@pytest.mark.parametrize("outer", OUTER)
def test_each_refusal_gives_its_reason(outer):
    y = example(outer)[1]
    for member in (name for name in CLASSES if (outer, name) in REFUSED):
        with pytest.raises(ValueError, match=REFUSED[outer, member]):
            OUTER[outer](example(member)[0]).fit(y[["x"]], y)
