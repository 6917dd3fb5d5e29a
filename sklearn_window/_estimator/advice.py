"""What to do about a failed model check, in terms of the options that the estimator has."""

from dataclasses import dataclass
from typing import Any

from sklearn_window._engine.checks.endings import LEAST_DISCREPANCY
from sklearn_window._engine.checks.moments import Finding, Symptom
from sklearn_window._engine.families.onsets import Onsets
from sklearn_window._engine.sample import Sample


@dataclass(frozen=True)
class Adviser:
    estimator: Any
    sample: Sample
    findings: dict[str, Finding]

    @property
    def onsets(self) -> Onsets:
        onsets: Onsets = self.estimator._sampling().onsets
        return onsets

    @property
    def continuous(self) -> bool:
        fit = self.estimator._distribution_fit()
        return bool(
            getattr(getattr(getattr(fit, "typical", fit), "family", 0), "_continuous", True)
        )

    def __call__(self, name: str) -> str:
        finding = self.findings[name]
        if finding.symptom is None:
            return ""
        advice: str = getattr(self, f"_{name}")(finding.symptom)
        return advice + self._caveat(name)

    def _has(self, option: str) -> bool:
        """Whether the estimator takes it, or the family within."""
        wraps = hasattr(self.estimator, "_pooled") or hasattr(self.estimator, "_parts")
        return hasattr(self.estimator, option) or (wraps and option == "shape_features")

    def _name(self, symptom: Symptom) -> str:
        column = symptom.covariate
        return "" if column is None else repr(self.estimator._feature_names()[column])

    def _caveat(self, name: str) -> str:
        """One wrong assumption can fail several checks. The clearest failure is the likely cause."""
        failed = {key: found for key, found in self.findings.items() if found.symptom is not None}
        cause = min(failed, key=lambda key: (not failed[key].model_free, failed[key].least))
        if cause == name:
            return ""
        return f" This may only be a result of what {cause!r} found, so see to that first."

    def _distribution(self, symptom: Symptom) -> str:
        size = self.findings["distribution"].size * LEAST_DISCREPANCY
        found = f"Survival probabilities differ from those observed by about {size:.2g}. "
        if self._has("threshold"):
            return found + "Raise the threshold, or choose it by a search."
        if not self.continuous:
            return found + "Use WindowNegativeBinomial, or a WindowMixture of count families."
        if self._has("smoothing") or hasattr(getattr(self.estimator, "family", 0), "smoothing"):
            if self.sample.running.any() and not self.onsets.unrestricted:
                return found + (
                    "Started and running rows may follow different distributions, as when rows "
                    f"were left out or onsets have a trend. {self._without_assumption()}"
                )
            return found + (
                "If durations were rounded or heap at some values, give resolution or "
                "duration_upper. Otherwise use WindowKaplanMeier, which does not smooth."
            )
        if self._has("length"):
            return found + "Try another family, and check that new persons arrive evenly."
        if self._has("state"):
            return found + "Use other families, or fit each state alone with WindowSpline."
        if self._has("family") and not hasattr(self.estimator, "_problem"):
            return found + "Use a more flexible family, such as WindowGeneralizedGamma()."
        if hasattr(self.estimator, "causes_"):
            return found + "Use family=WindowSpline()."
        return found + "Use WindowSpline, which assumes no family."

    def _covariates(self, symptom: Symptom) -> str:
        name = self._name(symptom)
        if symptom.kind == "curvature":
            if not name:
                return (
                    "The covariates' effects do not add up. Add interactions or curved terms, as "
                    "in formula='a * b', or fit groups separately."
                )
            return (
                f"The effect of {name} is not linear. Add curved terms, as in "
                "formula='bs(x, df=4)'."
            )
        options = [each for each in ("shape_features", "weight_features") if self._has(each)]
        remedies = [f"name it in {each}" for each in options]
        if self._has("smoothing"):
            remedies = ["try the other value of the option covariates"]
        remedy = ", or ".join([*remedies, "fit its levels separately"])
        found = f"The shape of the distribution changes with {name}. "
        return found + remedy[0].upper() + remedy[1:] + "."

    def _without_assumption(self) -> str:
        if self._has("state"):
            return "Fit each state alone, with onset_trend='any'."
        if hasattr(self.estimator, "_pooled"):
            return "Give the family onset_trend='any'."
        if not hasattr(self.estimator, "onset_trend") and not self._has("family"):
            return "Use WindowKaplanMeier(), which does not need stationary onsets."
        where = "Use" if hasattr(self.estimator, "onset_trend") else "Give the family"
        left_out = ", which leaves out running rows of unknown age" * bool(
            self.sample.ageless.any()
        )
        return f"{where} onset_trend='any'{left_out}."

    def _onsets(self, symptom: Symptom) -> str:
        if symptom.kind == "covariate":
            return (
                f"Running rows have other values of {self._name(symptom)} than their lengths "
                "explain, as when it changes during an interval or with calendar time. "
                + self._without_assumption()
            )
        parts = ["Intervals do not begin and end within the windows as the assumed onsets imply."]
        if self._has("intervals") and not self._has("state") and self.sample.among_first().all():
            parts.append(
                "If the table holds only each window's first interval, pass intervals='first'."
            )
        can_estimate = self._has("onset_trend") and self.continuous and not self._has("threshold")
        if can_estimate and self.sample.ageless.any() and not self.onsets.estimated:
            parts.append(
                "If onsets grow or fall steadily, use onset_trend='estimate', and if they change "
                "in another way, onset_trend='any', which leaves out running rows of unknown age."
            )
        else:
            parts.append(f"The rate of onsets may have changed. {self._without_assumption()}")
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
        return found + self._without_assumption()

    def _random_effects(self, symptom: Symptom) -> str:
        if symptom.kind == "windows":
            return (
                "The random effects are related to the number of windows of each subject. Use "
                "equally many windows of each."
            )
        return (
            f"The random effects are related to {self._name(symptom)}, which confounds its "
            "coefficient. Add each subject's covariate means as covariates, as in "
            "X.groupby(y.subject).transform('mean')."
        )
