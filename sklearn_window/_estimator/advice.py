"""What to do about a failed model check.

Advice is computed from the estimator and its table. An option is named only if the estimator has
it, it is not set so already, and a trial shows that it would be accepted for these rows.
"""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sklearn_window._engine.checks.endings import LEAST_DISCREPANCY
from sklearn_window._engine.checks.moments import Finding, Symptom
from sklearn_window._engine.families.onsets import STATIONARY
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.features import matrix_columns
from sklearn_window._estimator.frames import heap_advice
from sklearn_window._estimator.variables import Culprit, find_culprit
from sklearn_window._helpers.warn import collect_warnings

if TYPE_CHECKING:
    from sklearn_window._estimator.duration import DurationEstimator

NO_REMEDY = "No option mends that."
_ENOUGH_ENDINGS = 10  # Of known age, for a fit that leaves out the other rows.


def offers(estimator: "DurationEstimator", sample: Sample, name: str, value: Any) -> bool:
    """Whether setting the option would change the estimator, and suit these rows."""
    families = estimator._families()
    if not all(name in vars(family) for family in families):
        return False
    if all(np.array_equal(np.ravel(vars(each)[name]), np.ravel(value)) for each in families):
        return False
    try:
        with collect_warnings():
            estimator._with_options(**{name: value})._check_options(sample)
    except ValueError:
        return False
    return True


def assume_no_onsets(estimator: "DurationEstimator", sample: Sample) -> str:
    """How to do without assumptions on the onsets; empty if the table does not allow that."""
    if not _has_known_ages(sample) or not estimator._uses_stationarity(sample):
        return ""
    n_lost = sample.frequency @ sample.ageless
    loss = f", which leaves out the {n_lost:,.0f} running rows of unknown age" * bool(n_lost)
    if offers(estimator, sample, "onset_trend", "any"):
        return f"{_setter(estimator)} onset_trend='any'{loss}."
    if sample.state is not None and np.ptp(sample.state):
        return f"Fit each state alone, with onset_trend='any'{loss}."
    if sample.upper is None and not sample.has_bounds and sample.recall_sd is None:
        return f"Use WindowKaplanMeier(){loss}."
    return f"Use WindowSpline(onset_trend='any'){loss}."


def _has_known_ages(sample: Sample) -> bool:
    return bool(sample.frequency @ (sample.ended & ~sample.ageless) >= _ENOUGH_ENDINGS)


def _setter(estimator: "DurationEstimator") -> str:
    return "Use" if estimator._families()[0] is estimator else "Give the family"


@dataclass(frozen=True)
class Adviser:
    """Called with the name of a check, it gives the advice: nothing unless the check failed."""

    estimator: "DurationEstimator"
    sample: Sample
    findings: dict[str, Finding]

    def __call__(self, name: str) -> str:
        finding = self.findings[name]
        if finding.symptom is None:
            return ""
        advice: str = finding.where + (finding.advice or getattr(self, f"_{name}")(finding.symptom))
        if finding.is_isolated:
            return advice
        # One wrong assumption can fail several checks. The clearest failure is the likely cause.
        failed = {
            key: found
            for key, found in self.findings.items()
            if found.symptom and not found.is_isolated
        }
        cause = min(failed, key=lambda key: (not failed[key].model_free, failed[key].least))
        if cause != name:
            advice += f" This may only be a result of what {cause!r} found, so see to that first."
        return advice

    def _offers(self, name: str, value: object) -> bool:
        return offers(self.estimator, self.sample, name, value)

    def _assume_nothing(self) -> str:
        return assume_no_onsets(self.estimator, self.sample) or (
            f"{NO_REMEDY} It would take the ages of the running rows, or more rows that start in "
            "view."
        )

    # The check `distribution`.

    def _distribution(self, symptom: Symptom) -> str:
        size = self.findings["distribution"].size * LEAST_DISCREPANCY
        found = f"Survival probabilities differ from those observed by about {size:.2g}. "
        if self.estimator._period() is None and (heaps := heap_advice(self.sample)):
            return found + heaps
        if symptom.kind == "spike":
            return (
                f"{found}Far more intervals last exactly {symptom.value:g} than a smooth curve "
                f"allows, as under a time limit. {self._without_smoothing()}"
            )
        if remedy := self.estimator._other_family():
            return found + remedy
        running = self.sample.running
        if not running.all() and (remedy := assume_no_onsets(self.estimator, self.sample)):
            return (
                f"{found}Started and running rows may follow different distributions, as when rows "
                f"were left out or onsets have a trend. {remedy} If the check still fails, the "
                f"spline cannot follow the data. {self._without_smoothing()}"
            )
        return f"{found}The spline cannot follow the data. {self._without_smoothing()}"

    def _without_smoothing(self) -> str:
        sample, sampling = self.sample, self.estimator._sampling()
        is_exact = sample.upper is None and not sample.has_bounds
        if sample.recall_sd is not None:
            return NO_REMEDY
        if sample.running.any() and sampling.onsets != STATIONARY:
            if not (is_exact and _has_known_ages(sample)):
                return NO_REMEDY
            remedy = "Use WindowKaplanMeier, which does not smooth."
        elif sample.ageless.all() and is_exact and not sampling.period:
            remedy = "Use DenbyVardi, with inference.bootstrap for confidence intervals."
        else:
            remedy = "Use WindowNPMLE, with inference.bootstrap for confidence intervals."
        if sample.state is not None and np.ptp(sample.state):
            remedy += " Give it one state at a time."
        if sample.cause is not None and sample.state is None:
            remedy += " It describes the time to any ending."
        if self.estimator._feature_names():
            remedy += " It takes no covariates, so give it one group at a time."
        return remedy

    # The check `covariates`.

    def _covariates(self, symptom: Symptom) -> str:
        name = symptom.covariate
        if name is None:
            return (
                "The covariates' effects do not add up. Add interactions, as in formula='a * b', "
                "or fit groups separately."
            )
        culprit = find_culprit(self.estimator, name, np.asarray(self.sample.X))
        if symptom.kind == "curvature":
            column = str(culprit.column or "x")
            column = column if re.fullmatch(r"[A-Za-z_]\w*", column) else f"`{column}`"
            return (
                f"The effect of {name!r} is not linear, or bends more than its terms allow. Give "
                f"it more curved terms in the formula, such as bs({column}, df=4)."
            )
        remedies = [*self._own_curves(culprit), *self._other_effects(culprit)]
        if not culprit.is_category:
            remedies.append("cut it into bands with pandas.qcut, and fit a curve to each")
        remedy = ", or ".join(remedies or ["fit its levels separately"])
        return (
            f"The shape of the distribution changes with {name!r}. {remedy[0].upper()}{remedy[1:]}."
        )

    def _own_curves(self, culprit: Culprit) -> list[str]:
        if not culprit.is_category or culprit.column is None:
            return []
        strata = self.estimator._strata()
        value = [*strata.columns, culprit.column] if strata else culprit.column
        if not self._offers("strata", value) or self._given("weight_features"):
            return []
        family = " in the family" * (_setter(self.estimator) != "Use")
        return [
            f"give each level its own curve, with strata={value!r}{family} in place of its term"
        ]

    def _other_effects(self, culprit: Culprit) -> list[str]:
        remedies = []
        for option in "shape_features", "weight_features":
            given = self._given(option)
            is_named = set(culprit.places) <= set(matrix_columns(self.estimator, given, option))
            if not is_named and self._offers(option, [*given, culprit.term]):
                remedies.append(f"name it in {option}")
        # A spline's other kind of effect is the last resort, since it may fail in its turn.
        if self._offers("covariates", "hazard"):
            remedies.append("try covariates='hazard'")
        elif self._given("covariates") == ["hazard"]:
            remedies.append("try covariates='scale'")
        return remedies

    def _given(self, option: str) -> list[str | int]:
        value = vars(self.estimator._families()[0]).get(option)
        return [] if value is None else [value] if isinstance(value, str) else list(value)

    # The checks of how rows came into view.

    def _onsets(self, symptom: Symptom) -> str:
        if symptom.kind == "covariate":
            return (
                f"Running rows have other values of {symptom.covariate!r} than their lengths "
                "explain, as when it changes during an interval or with calendar time. "
                + self._assume_nothing()
            )
        if symptom.kind == "spanning":
            return (
                "Running rows end right up to the close of their windows, yet none outlasts its "
                "window. Unless no interval can be longer than that, windows in which nothing "
                "began or ended are missing, and the durations come out too short. Add them as dc "
                "rows; from_events takes units without events in a mapping of window edges. Or "
                "fit only the started rows, y[y.censoring.isin(['nc', 'rc'])]."
            )
        parts = ["Intervals do not begin and end within the windows as the assumed onsets imply."]
        if _may_be_first_intervals(self.sample) and self._offers("intervals", "first"):
            parts.append(
                "If the table holds only each window's first interval, pass intervals='first'."
            )
        # With all ages known, "any" loses no row. A trend cannot follow a rate that bends.
        is_steady = "bends" not in symptom.kind and self.sample.ageless.any()
        if is_steady and self._offers("onset_trend", "estimate"):
            verb = _setter(self.estimator).lower()
            parts.append(f"If onsets grow or fall steadily, {verb} onset_trend='estimate'.")
            parts.append("They may also change in another way.")
        else:
            parts.append("The rate of onsets may have changed, as with the seasons.")
        parts.append(self._assume_nothing())
        parts.append(
            "If windows were chosen around events, or rows were left out, no option corrects "
            "the bias."
        )
        return " ".join(parts)

    def _ages(self, symptom: Symptom) -> str:
        if symptom.kind == "covariate":
            found = (
                f"The ages of running rows go with {symptom.covariate!r} more or less than their "
                "remaining durations do, as when it changes during an interval. "
            )
        else:
            found = "The ages of running rows are not those that the assumed onsets would give. "
        return found + self._assume_nothing()

    def _drift(self, symptom: Symptom) -> str:
        trend = ", or add the time as a covariate, as in formula='bs(start, df=4)'"
        return (
            "The durations change over the record, so the fit describes this stretch of time and "
            f"no other. {NO_REMEDY} To describe the change, fit periods separately"
            f"{trend * self._offers('formula', 'start')}."
        )

    def _random_effects(self, symptom: Symptom) -> str:
        if symptom.kind == "windows":
            return (
                "The random effects are related to the number of windows of each subject. Use "
                "equally many windows of each."
            )
        return (
            f"The random effects are related to {symptom.covariate!r}, which confounds its "
            "coefficient. Add each subject's covariate means as further covariates; "
            "X.groupby(y.subject).transform('mean') gives them."
        )


def _may_be_first_intervals(sample: Sample) -> bool:
    """No window has two, times are not dates, and the onsets crowd toward the opening."""
    start, opens, closes = sample.start, sample.window_start, sample.window_stop
    if start is None or opens is None or closes is None or sample.keeps_zero is not None:
        return False
    started = sample.weight * (sample.age == 0)
    place = ((start - opens) / (closes - opens)) @ started / started.sum()
    return bool(place < 0.45 and sample.among_first().all())
