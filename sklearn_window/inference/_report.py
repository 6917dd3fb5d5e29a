"""One page on a fit: its data, estimates, effects and model checks."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.checks.moments import LEVEL
from sklearn_window._engine.sample import KINDS
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.description import DataRecord
from sklearn_window._estimator.features import has_interactions, reference_levels
from sklearn_window._estimator.protocol import has_estimates
from sklearn_window._helpers.typing import Column, Model, Rows, Table
from sklearn_window._helpers.warn import collect_warnings, warn, warn_once
from sklearn_window._tools.effects import effect_table, parameter_table
from sklearn_window._tools.models import unwrap
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.inference._bands import NO_MEAN
from sklearn_window.inference._hypotheses import wald_test
from sklearn_window.inference._page import (
    Section,
    as_html,
    as_text,
    spell_estimate,
    spell_number,
    spell_pvalue,
)
from sklearn_window.inference._report_durations import LIMITS, describe_durations
from sklearn_window.inference._report_groups import describe_groups, no_groups
from sklearn_window.inference._report_strata import compare_strata

_ABOVE_ONE = {"time ratio": "longer durations", "hazard ratio": "earlier events"}
_COVARIANCES = {
    "observed": "model-based (observed information)",
    "sandwich": "robust (sandwich)",
    "jackknife": "robust (jackknife, with t intervals)",
}


def _no_limits() -> pd.DataFrame:
    return pd.DataFrame(columns=LIMITS, dtype=float)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `report` returns: tables, which print as one page."""

    data: pd.DataFrame
    parameters: pd.DataFrame
    durations: pd.DataFrame
    effects: pd.DataFrame
    terms: pd.DataFrame
    checks: pd.DataFrame
    _title: str
    _sections: list[Section]
    groups: pd.DataFrame = field(default_factory=no_groups)
    states: pd.DataFrame = field(default_factory=_no_limits)
    transitions: pd.DataFrame = field(default_factory=_no_limits)

    def __repr__(self) -> str:
        return as_text(self._title, self._sections)

    def _repr_html_(self) -> str:
        return as_html(self._title, self._sections)


@warn_once()
def report(
    model: Model,
    X: Rows = None,
    y: Table | None = None,
    *,
    confidence: float = 0.95,
    sample_weight: Column | None = None,
) -> Report:
    """One page on a fit: its data, its estimates, the effects, and whether the assumptions hold.

    It prints as text, and as HTML in a notebook. Confidence intervals and p-values use the fit's
    own covariance and degrees of freedom, so they are cluster-robust if the fit is. It warns of
    whatever the bands would warn of.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X, y : optional
        The table, or covariates and the table, as for `fit`. They add the part `groups`.
    confidence : float, default 0.95
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    Report
        Its attributes are DataFrames, which are empty where they do not apply.

        - `data`: the `count` of the rows fitted, of each kind, of those left out, and of clusters.
        - `parameters`: the fit's `summary()`.
        - `durations`: `estimate lower upper` for the mean and four quantiles, at the average
          covariates of the rows fitted: each raw number at its mean, and the effects of a
          category's levels averaged by their shares. With strata or states, the names begin with
          those, as in `cat:mean`. `attrs["extrapolated"]` lists the rows that lie beyond the data.
        - `groups`: for each level of each category and of the strata, its `rows` and `endings`, and
          the `mean` and `median` of `average_prediction` at that level, with their limits.
        - `states`, `transitions`: those of a `WindowMultiState`.
        - `effects`: `ratio lower upper pvalue`, indexed as `params_`. The corner says whether they
          are time ratios or hazard ratios, and `attrs["kinds"]` says so for each row.
        - `terms`: `statistic df pvalue` of a joint Wald test, by column or formula term. The row
          that is named after the strata tests whether their curves differ at all.
        - `checks`: the fit's `checks_`.

    See Also
    --------
    sklearn_window.plotting.EffectsDisplay : The ratios as a forest plot.
    sklearn_window.inference.average_prediction : Durations over the whole population.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> from lifelines.datasets import load_gbsg2
    >>> trial = load_gbsg2()
    >>> y = sw.intervals.from_durations(trial.time, event=trial.cens)
    >>> fit = sw.WindowLogNormal(formula="horTh + tgrade + log(pnodes)").fit(trial, y)
    >>> sw.report(fit).effects.head(1).round(2)
    time ratio  ratio  lower  upper  pvalue
    horTh[yes]   1.39   1.16   1.68     0.0
    """
    estimator = cast(WindowEstimator, unwrap(model)[0])
    check_is_fitted(estimator)
    parameters = parameter_table(estimator, confidence)
    effects, record = effect_table(estimator, parameters, confidence), vars(estimator).get("_data_")
    interval = f"{100 * confidence:g}% CI"
    with collect_warnings():  # The parameters have warned of whatever concerns them all.
        terms = _test_terms(estimator, list(effects.index))
    data, checks = _count_data(estimator, record), estimator.checks_
    with collect_warnings() as cautions:  # They go on the page too.
        durations, of_durations = describe_durations(estimator, record, confidence)
        further = estimator._report_tables(confidence)
    for caution in cautions:
        warn(caution)
    notes = [*of_durations.notes, *(each for each in dict.fromkeys(cautions) if each != NO_MEAN)]
    groups, of_groups = no_groups(), list[Section]()
    if X is not None or y is not None:
        groups, of_groups = describe_groups(model, X, y, sample_weight, confidence)
    elif estimator._feature_names() and len(durations):
        notes.append(
            "No row need have these covariates. report(model, X, y) averages over the rows."
        )
    states, transitions, others = _no_limits(), _no_limits(), parameters.drop(effects.index)
    if len(durations) > 5 and not estimator._feature_names():  # Their medians are shown already.
        others = others.drop([row[0] for row in of_durations.rows], errors="ignore")
    if hasattr(estimator, "_state_tables"):
        states, transitions = estimator._state_tables(confidence)
        moves = [(*key[:-2], f"{key[-2]} to {key[-1]}") for key in transitions.index]
        further = {
            "States": states,
            "Probability of each move": transitions.set_axis(moves),
            **further,
        }
        if estimator._feature_names():
            notes.insert(
                0,
                "Means, medians and moves are at the average covariates. Shares and rates are "
                "counted over all rows.",
            )
        if not durations.attrs["extrapolated"]:  # The table of states has the means and medians.
            of_durations = Section("Durations")
    sections = [
        _data_section(data["count"]),
        *of_groups,
        *_effect_sections(estimator, effects, interval),
        _term_section(estimator, terms, parameters.attrs.get("covariance")),
        of_durations._replace(notes=notes),
        *(_table_section(title, table, interval) for title, table in further.items()),
        _parameter_section(estimator, others, interval),
        Section("Fit", notes=[*_fit_notes(estimator, parameters), *_wrapper_notes(model)]),
        _check_section(checks),
    ]
    shown = [section for section in sections if section.rows or section.notes]
    title = " ".join(repr(estimator).split())
    return Report(
        data,
        parameters,
        durations,
        effects,
        terms,
        checks,
        title,
        shown,
        groups,
        states,
        transitions,
    )


def _count_data(estimator: WindowEstimator, record: DataRecord | None) -> pd.DataFrame:
    """A fit from an earlier release knows only its rows by kind."""
    kinds = [estimator.counts_[kind] for kind in KINDS] if record is None else record["kinds"]
    counts = {"rows": sum(kinds), **dict(zip(KINDS, kinds, strict=True))}
    if record is not None:
        counts |= {"left out": record["left_out"], **record["clusters"]}
    table = pd.Series(counts).to_frame("count")
    return table.astype(int) if (table["count"] % 1 == 0).all() else table


def _test_terms(estimator: WindowEstimator, coefficients: list[str]) -> pd.DataFrame:
    tests: dict[str, Any] = {**compare_strata(estimator)}
    for term, names in estimator._terms(coefficients).items():
        tests[term] = (np.nan, len(names), np.nan)
        if has_estimates(estimator):
            with suppress(NoEstimateError):
                tests[term] = wald_test(estimator, names)
    types = {"statistic": float, "df": int, "pvalue": float}
    index = pd.Index(list(tests), name="term")
    return pd.DataFrame(list(map(tuple, tests.values())), index, list(types)).astype(types)


def _data_section(count: pd.Series) -> Section:
    def spell(name: str) -> str:
        return f"{count[name]:,.0f}"

    title = f"Data: {spell('rows')} rows"
    for name, word in ("windows", "in"), ("subjects", "from"):
        if name in count:
            title += f" {word} {spell(name)} {name.removesuffix('s' * int(count[name] == 1))}"
    if count.get("left out"):
        title += f", and {spell('left out')} more that the fit left out"
    rows = [["started in the window", spell("nc"), spell("rc")]]
    if count["lc"] or count["dc"]:
        rows.append(["already running", spell("lc"), spell("dc")])
    return Section(title, ["", "ended", "censored"], rows)


def _effect_sections(
    estimator: WindowEstimator, effects: pd.DataFrame, interval: str
) -> Iterator[Section]:
    kinds, basis = effects.attrs["kinds"], effects.attrs["basis"]
    for position, kind in enumerate(dict.fromkeys(kinds.values())):
        own = [name for name in effects.index if kinds[name] == kind]
        rows = [
            [name, *spell_estimate(ratio, lower, upper), spell_pvalue(pvalue)]
            for name, ratio, lower, upper, pvalue in effects.loc[own].itertuples()
            if name not in basis
        ]
        notes = []
        if not position and (levels := reference_levels(estimator)):
            listed = ", ".join(f"{name}[{level}]" for name, level in levels.items())
            notes.append(f"Reference level{'s' * (len(levels) > 1)}: {listed}.")
        if not position and has_interactions(estimator):
            notes.append(
                "A main effect holds where the covariates that it interacts with are zero or at "
                "their reference levels. An interaction's ratio multiplies it."
            )
        if curves := estimator._terms(name for name in own if name in basis):
            notes.append(f"No single ratio describes {', '.join(curves)}; see the joint tests.")
        if kind == "time ratio" and "shape ratio" in kinds.values():
            notes.append(
                "A covariate that also acts on the shape has this ratio for the scale only."
            )
        title = (kind + "s" if kind.endswith("ratio") else kind).capitalize()
        if kind in _ABOVE_ONE:
            title += f" (above 1: {_ABOVE_ONE[kind]})"
        yield Section(title, ["", "ratio", interval, "p"], rows, notes)


def _term_section(
    estimator: WindowEstimator, terms: pd.DataFrame, covariance: str | None
) -> Section:
    """It is left out if it would only repeat the p-values of the ratios."""
    strata = estimator._strata()
    if not (terms["df"] > (0 if strata else 1)).any():
        return Section("")
    rows = [
        [term, spell_number(statistic), str(df), spell_pvalue(pvalue)]
        for term, statistic, df, pvalue in terms.itertuples()
    ]
    notes = [f"The test of {strata.name} asks whether its curves differ at all."] if strata else []
    if covariance == "jackknife":
        notes.append("The p-values use an F distribution, to allow for the number of clusters.")
    return Section("Joint Wald tests", ["", "chi-square", "df", "p"], rows, notes)


def _row_name(name: object) -> str:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _table_section(title: str, table: pd.DataFrame, interval: str) -> Section:
    limits = table.reindex(columns=LIMITS).astype(float)
    rows = [[_row_name(name), *spell_estimate(*values)] for name, *values in limits.itertuples()]
    if limits[LIMITS[1:]].isna().all(axis=None):
        return Section(title, ["", "estimate"], [row[:2] for row in rows])
    return Section(title, ["", "estimate", interval], rows)


def _parameter_section(estimator: WindowEstimator, table: pd.DataFrame, interval: str) -> Section:
    shown = table.drop(estimator._internal_parameters(), errors="ignore")
    at_zero = estimator._feature_names() and estimator._reported_fits()
    return _table_section("Parameters" + " at covariates of zero" * bool(at_zero), shown, interval)


def _fit_notes(estimator: WindowEstimator, parameters: pd.DataFrame) -> Iterator[str]:
    if not getattr(estimator, "converged_", True):
        yield "THE FIT DID NOT CONVERGE. Do not rely on these numbers."
    criteria = {"log_likelihood_": "Log-likelihood", "aic_": "AIC", "bic_": "BIC"}
    found = [
        f"{v} {getattr(estimator, k):,.2f}" for k, v in criteria.items() if hasattr(estimator, k)
    ]
    if found:
        yield ", ".join(found) + "."
    if kind := parameters.attrs.get("covariance", getattr(estimator, "covariance_type_", None)):
        note = parameters.attrs.get("note")
        yield f"Standard errors: {_COVARIANCES.get(kind, kind)}{f', {note}' if note else ''}."


def _wrapper_notes(model: Model) -> Iterator[str]:
    while not isinstance(model, WindowEstimator):
        if isinstance(model, Pipeline):
            if len(model) > 1:
                steps = ", ".join(name for name, _ in model.steps[:-1])
                yield f"The covariates are those that leave the pipeline's steps: {steps}."
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            chosen = ", ".join(f"{name}={value!r}" for name, value in model.best_params_.items())
            yield f"A search chose {chosen}. The intervals and p-values ignore that choice."
            model = model.best_estimator_
        else:
            model = model.estimator


def _check_section(checks: pd.DataFrame) -> Section:
    if checks.empty:
        return Section("Model checks", notes=["None were made for this fit."])
    failed = checks[checks["failed"]]
    slight = ~checks["failed"] & (checks["pvalue"] < LEVEL)
    results = np.select([checks["failed"], slight], ["FAILED", "slight misfit"], "passed").tolist()
    rows = [
        [name, result, spell_pvalue(pvalue)]
        for name, result, pvalue in zip(checks.index, results, checks["pvalue"], strict=True)
    ]
    notes = [f"{name}: {advice}" for name, advice in failed["advice"].items()]
    if slight.any():
        notes.append("A slight misfit is more than chance, but too small to matter, so it passes.")
    if (checks["pvalue"][~checks["failed"]].between(LEVEL, 0.05)).any():
        notes.append(f"Since there are several checks, one fails only if p is below {LEVEL:g}.")
    count = f"{len(failed)} of {len(checks)} failed" if len(failed) else "none failed"
    return Section(f"Model checks: {count}", ["", "result", "p"], rows, notes)
