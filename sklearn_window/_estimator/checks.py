"""The attribute `checks_`, and the warning that goes with a failed model check."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, count_codes, join_codes, named_clusters
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import ModelCheckWarning
from sklearn_window.intervals._refusals import show


class Check(NamedTuple):
    """One row of `checks_`."""

    name: str
    pvalue: float
    failed: bool
    advice: str


def check_clusters(sample: Sample) -> list[Check]:
    """The check `clusters`, if the table names subjects. It is a count, so it has no p-value."""
    if sample.subject is None:
        return []
    count = count_codes(join_codes(sample.window, sample.subject))
    if count >= ENOUGH_CLUSTERS:
        return [Check("clusters", np.nan, False, "")]
    advice = (
        f"The table has {count} independent subject(s), and {ENOUGH_CLUSTERS} are needed to "
        "estimate how subjects differ. The confidence intervals describe these subjects only, not "
        "the population. If that is what you want, drop the column 'subject'."
    )
    return [Check("clusters", np.nan, True, advice)]


def warn_lonely_clusters(sample: Sample) -> None:
    """Warn of survey strata that hold one cluster, and so show no variation of their own."""
    if sample.survey_stratum is None:
        return
    clusters = named_clusters(sample)
    if (lonely := (clusters.stratum_sizes == 1)[clusters.codes]).any():
        warn(
            f"{count_codes(sample.survey_stratum[lonely])} value(s) of survey_stratum, first that "
            f"of row {show(sample.labels[lonely.argmax()])}, have a single cluster among the rows "
            "fitted. Each is centred on the overall mean, so the standard errors err on the large "
            "side. To avoid that, merge it with a similar stratum."
        )


class ModelChecks:
    """For an estimator that tests its own assumptions during `fit`."""

    def _model_checks(self, sample: Sample, solved: Any) -> list[Check]:
        return check_clusters(sample)

    def _run_checks(self, sample: Sample, solved: object = None) -> None:
        """`solved` is what `_fit` returned: its likelihood, which then need not be built again."""
        if getattr(self, "covariance", "observed") != "observed":
            warn_lonely_clusters(sample)
        # Plain tuples, so that a pickle names no private class.
        self._checks_ = [tuple(check) for check in self._model_checks(sample, solved)]

    def _stored_checks(self) -> list[Check]:
        return [Check(*check) for check in vars(self).get("_checks_", ())]

    @property
    def checks_(self) -> pd.DataFrame:
        """The model checks that apply, with the columns `pvalue`, `failed` and `advice`."""
        check_is_fitted(self)
        table = pd.DataFrame(self._stored_checks(), columns=list(Check._fields))
        table = table.astype({"pvalue": float, "failed": bool})
        return table.set_index("name").rename_axis("check")

    def _checks_of_estimates(self) -> list[Check]:
        """Those on which the confidence intervals rest."""
        return self._stored_checks()

    def _warn_failed_checks(self) -> None:
        """Whatever reports uncertainty calls this once."""
        warn_failed(self._checks_of_estimates())


def warn_failed(checks: list[Check]) -> None:
    if failed := [f"{check.name!r} failed. {check.advice}" for check in checks if check.failed]:
        listed = " The check ".join(failed)
        warn(
            f"Confidence intervals and p-values may be wrong. The check {listed}", ModelCheckWarning
        )
