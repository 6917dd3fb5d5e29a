"""What to do about a failed model check, in terms of the options that the estimator has."""

from dataclasses import dataclass
from typing import Any

from sklearn_window._engine.checks.endings import LEAST_DISCREPANCY
from sklearn_window._engine.checks.moments import Finding, Symptom
from sklearn_window._engine.sample import Sample


@dataclass(frozen=True)
class Adviser:
    """Called with the name of a check, it gives the advice: nothing unless the check failed."""

    estimator: Any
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

    # What the estimator is, by what it has.

    def _has(self, name: str) -> bool:
        return hasattr(self.estimator, name)

    @property
    def _wraps(self) -> bool:
        """Whether it takes its options from the estimator of a family."""
        return not self._has("onset_trend") and (self._has("family") or self._has("families"))

    @property
    def _family_fit(self) -> Any:
        fit = self.estimator._distribution_fit()
        return getattr(fit, "typical", fit)

    @property
    def _counts(self) -> bool:
        return not getattr(getattr(self._family_fit, "family", None), "_continuous", True)

    @property
    def _is_spline(self) -> bool:
        return hasattr(getattr(self.estimator, "family", self.estimator), "smoothing")

    def _name(self, symptom: Symptom) -> str:
        return "" if symptom.covariate is None else repr(symptom.covariate)

    def _assume_nothing(self) -> str:
        if self._has("states_"):
            return "Fit each state alone, with onset_trend='any'."
        if not (self._wraps or self._has("onset_trend")):
            return "Use WindowKaplanMeier(), which does not need stationary onsets."
        verb = "Give the family" if self._wraps else "Use"
        loss = ", which leaves out running rows of unknown age" * bool(self.sample.ageless.any())
        return f"{verb} onset_trend='any'{loss}."

    # The advice for each check.

    def _distribution(self, symptom: Symptom) -> str:
        size = self.findings["distribution"].size * LEAST_DISCREPANCY
        found = f"Survival probabilities differ from those observed by about {size:.2g}. "
        return found + self._other_distribution()

    def _other_distribution(self) -> str:
        if self._has("threshold_"):
            return "Raise the threshold, or choose it by a search."
        if self._counts:
            return "Use WindowNegativeBinomial, or a WindowMixture of count families."
        if self._has("length_"):
            return "Try another family, and check that new persons arrive evenly."
        if self._is_spline:
            if self.sample.running.any() and not self.estimator._sampling().onsets.unrestricted:
                return (
                    "Started and running rows may follow different distributions, as when rows "
                    f"were left out or onsets have a trend. {self._assume_nothing()}"
                )
            return (
                "If durations were rounded or heap at some values, give resolution or "
                "duration_upper. Otherwise use WindowKaplanMeier, which does not smooth."
            )
        if self._has("states_"):
            return "Use other families, or fit each state alone with WindowSpline."
        if self._has("causes_"):
            return "Use family=WindowSpline()."
        if self._wraps:
            return "Use a more flexible family, such as WindowGeneralizedGamma()."
        return "Use WindowSpline, which assumes no family."

    def _covariates(self, symptom: Symptom) -> str:
        name = self._name(symptom)
        if symptom.kind == "curvature":
            if name:
                return (
                    f"The effect of {name} is not linear. Add curved terms, as in "
                    "formula='bs(x, df=4)'."
                )
            return (
                "The covariates' effects do not add up. Add interactions, as in formula='a * b', "
                "or fit groups separately."
            )
        remedies = []
        if self._is_spline:
            remedies.append("try the other one of covariates='scale' and covariates='hazard'")
        if not len(getattr(self._family_fit, "shapes", [0])):
            remedies.append("use a family that has a shape and name it in shape_features")
        elif self._has("weight_features"):
            remedies.append("name it in weight_features")
        elif self._has("shape_features") or self._wraps:
            remedies.append("name it in shape_features")
        remedy = ", or ".join([*remedies, "fit its levels separately"])
        return (
            f"The shape of the distribution changes with {name}. {remedy[0].upper()}{remedy[1:]}."
        )

    def _onsets(self, symptom: Symptom) -> str:
        if symptom.kind == "covariate":
            return (
                f"Running rows have other values of {self._name(symptom)} than their lengths "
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
        if self._has("intervals") and not self._has("states_") and self.sample.among_first().all():
            parts.append(
                "If the table holds only each window's first interval, pass intervals='first'."
            )
        if (
            self._has("onset_trend")
            and self.estimator.onset_trend != "estimate"
            and not (self._counts or self._has("threshold_"))
            and self.sample.ageless.any()
        ):
            parts.append(
                "If onsets grow or fall steadily, use onset_trend='estimate', and if they change "
                "in another way, onset_trend='any', which leaves out running rows of unknown age."
            )
        else:
            parts.append(f"The rate of onsets may have changed. {self._assume_nothing()}")
        parts.append(
            "If windows were chosen around events, or rows were left out, no option corrects "
            "the bias."
        )
        return " ".join(parts)

    def _ages(self, symptom: Symptom) -> str:
        if symptom.kind == "covariate":
            found = (
                f"The ages of running rows go with {self._name(symptom)} more or less than their "
                "remaining durations do, as when it changes during an interval. "
            )
        else:
            found = "The ages of running rows are not those that the assumed onsets would give. "
        return found + self._assume_nothing()

    def _drift(self, symptom: Symptom) -> str:
        return (
            "The durations change over the record, so the fit describes this stretch of time and "
            "no other. No option mends that. To describe the change, fit periods separately, or "
            "add the time as a covariate, as in formula='bs(start, df=4)'."
        )

    def _random_effects(self, symptom: Symptom) -> str:
        if symptom.kind == "windows":
            return (
                "The random effects are related to the number of windows of each subject. Use "
                "equally many windows of each."
            )
        return (
            f"The random effects are related to {self._name(symptom)}, which confounds its "
            "coefficient. Add each subject's covariate means as further covariates; "
            "X.groupby(y.subject).transform('mean') gives them."
        )
