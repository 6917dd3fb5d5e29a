"""A family with a random intercept: its scale differs from subject to subject."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.checks.moments import Finding
from sklearn_window._engine.clusters import ENOUGH_CLUSTERS
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.mixed.marginal import SD, Marginal
from sklearn_window._engine.mixed.model import RandomEffectModel
from sklearn_window._engine.mixed.openings import opening_moves
from sklearn_window._engine.mixed.result import MixedFit
from sklearn_window._engine.model import Fitted, Model
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.inputs import require_lined_up
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.typing import Array, Column, Rows, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.competing import WindowCompetingRisks
from sklearn_window.competing._causes import WithCauses
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._labels import with_labels
from sklearn_window.intervals._refusals import show
from sklearn_window.intervals._table import as_frame
from sklearn_window.parametric._members import FamilyWrapper, checked_family, warn_bounds

# A bias of this many standard errors leaves 95% confidence intervals a coverage of 0.92.
_TOLERATED = 0.5


@dataclass(frozen=True)
class _NamedSample(Sample):
    ids: Array | None = None  # Of each row's subject, as the user wrote them.


@documented
class WindowMixedEffects(FamilyWrapper, WithCauses):
    """A family with a normal random effect of each subject on its log scale.

    This is an accelerated failure time model with a random intercept. All durations of one
    driver, patient or machine share the unknown time ratio `exp(effect)`. The effects have mean 0
    and the standard deviation `subject_sd`, and are integrated out by adaptive Gauss-Hermite
    quadrature. Subjects come from the table's column `subject`; without it, each window is one.

    Under `WindowSpline(covariates="hazard")`, `exp(effect)` is a hazard ratio: a log-normal
    frailty. Under `WindowCompetingRisks` all causes share the effect, and this estimator has its
    `causes_`, `cause_probabilities_` and `predict_cumulative_incidence`.

    `params_` describes the *typical* subject, whose effect is zero. `distribution_`, the `predict`
    methods and the bands describe one interval of a *new* subject, averaged over the effect.
    `score` is the log-likelihood of new subjects, per window: it never uses the effects that
    were fitted. `score_samples` gives each row's part in it, given its subject's earlier rows,
    which are ordered by window, as these first appear in the table, and then by `start`.

    Parameters
    ----------
    family : estimator, default `WindowWeibull()`
        The estimator of any family, `WindowSpline` or `WindowCompetingRisks`. Its options hold
        here too, among them `resolution`, `covariance`, `strata` and `onset_trend`.
    {formula}

    Attributes
    ----------
    params_, standard_errors_ : Series
        The family's parameters and the covariates' effects, then `subject_sd`. That is exactly 0,
        with an infinite standard error and no warning, if subjects differ no more than their rows'
        own variation explains. `summary` still gives a valid confidence interval for it.
    covariance_ : DataFrame
    coef_ : ndarray
        The covariates' effects, as in the family's own `coef_`.
    subject_effects_ : DataFrame
        By subject: `estimate`, the posterior mean of its random effect, and `se`.
    distribution_ : Distribution
        The distribution of an interval of a new subject, where all covariates are zero. Its
        residual curves weigh subjects by their means. A running row of a new subject follows the
        plain average of the subjects' residual distributions instead, which is shorter; `score`
        uses that.
    typical_distribution_ : Distribution
        The family's distribution at an effect of zero.
    log_likelihood_, aic_, bic_ : float
        With the effects integrated out, and so comparable with those of the family alone.
    covariance_type_ : str
        By default the standard errors are cluster-robust by subject, and need no normal effects.
    counts_ : dict
        The rows fitted, by censoring kind.
    checks_ : DataFrame
        The tests of the model's assumptions: `pvalue`, `failed` and `advice`.
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    WindowWeibull : The pooled fit, in which quick subjects count more.
    sklearn_window.inference.likelihood_ratio_test : Tests whether subjects differ at all.
    sklearn_window.plotting.SubjectEffectsDisplay : Draws `subject_effects_`.

    References
    ----------
    Liu, Q. and Pierce, D. A. (1994). A note on Gauss-Hermite quadrature. Biometrika 81.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_window.datasets import make_windows
    >>> from sklearn_window.distributions import Weibull
    >>> from sklearn_window.mixed import WindowMixedEffects
    >>> effects = np.random.default_rng(0).normal(0, 0.4, 40)
    >>> glances = Weibull(1.4, np.exp(effects).repeat(10))
    >>> clips = make_windows(glances, n_windows=400, random_state=0)
    >>> fit = WindowMixedEffects().fit(clips.assign(subject=clips.window // 10))
    >>> print(fit.params_.round(1).to_dict())
    {'shape': 1.4, 'scale': 1.0, 'subject_sd': 0.3}
    >>> print(fit.predict_distribution(subject=7).mean().round(1))
    1.6
    """

    _result: MixedFit

    def __init__(
        self,
        family: FamilyEstimator | WindowCompetingRisks | None = None,
        *,
        formula: str | None = None,
    ) -> None:
        self.family = family
        self.formula = formula

    def _has_causes(self) -> bool:
        return isinstance(self.family, WindowCompetingRisks)

    def _inner(self) -> FamilyEstimator | WindowCompetingRisks:
        """The estimator of the rows given their subject's effect."""
        if not isinstance(self.family, WindowCompetingRisks):
            return checked_family(self.family, "family")
        if self.family.formula is not None:
            raise ValueError("family has a formula. Give that to the outer estimator instead.")
        return self.family

    def _family(self) -> FamilyEstimator:
        inner = self._inner()
        return inner._family() if isinstance(inner, WindowCompetingRisks) else inner

    def _families(self) -> list[DurationEstimator]:
        return self._inner()._families()

    def _routed(self, options: dict[str, object]) -> dict[str, object]:
        return {"family": clone(self._inner()).set_params(**self._inner()._routed(options))}

    def _ratio_name(self, part: str) -> str:
        return self._inner()._ratio_name(part)

    def _traits(self) -> Traits:
        traits = super()._traits()._replace(subject_effects=True)
        meaning = traits.score_meaning + " with their causes" * self._has_causes()
        return traits._replace(score_meaning=meaning)

    def _read_table(self, y: Table) -> Sample:
        sample, frame = super()._read_table(y), as_frame(y)
        if self._has_causes():
            sample = self._with_causes(sample, y)
        ids = next((frame[name] for name in ("subject", "window") if name in frame), frame.index)
        return _NamedSample(**vars(sample), ids=ids.to_numpy())

    def _model(self, reader: WindowEstimator, sampling: SamplingModel) -> Model:
        inner = self._inner()._model(reader, sampling)
        if len({family.ratio for family in inner.families}) > 1:
            raise ValueError(
                f"family={self.family!r} has time ratios for some causes and hazard ratios for "
                "others. One random effect cannot be both, since a longer time is a lower hazard. "
                "Give every cause WindowSpline(covariates='hazard'), or none."
            )
        return RandomEffectModel(inner)

    def _keep(self, fitted: Fitted) -> None:
        self.coef_ = fitted.result.typical.coef
        super()._keep(fitted)

    def _findings(self, sample: Sample, solved: Any) -> dict[str, Finding]:
        marginal: Any = solved or self._likelihood(sample)
        self._warn_subjects(marginal)
        return super()._findings(sample, marginal)

    def _warn_subjects(self, marginal: Marginal) -> None:
        subjects = marginal.subjects
        if subjects.are_single:
            warn(
                "No subject has more than one interval, so the random effects are not identified "
                "and subject_sd is held at 0. Give the table a column 'subject' that joins each "
                "one's intervals, or fit the family alone."
            )
        elif len(subjects) < ENOUGH_CLUSTERS:
            warn(
                f"{len(subjects)} subjects are too few to estimate how subjects differ, and the "
                "confidence interval of the scale is too narrow. To describe these subjects only, "
                "fit the family alone, with the subject as a covariate in X."
            )
        else:
            self._warn_openings(marginal)

    def _warn_openings(self, marginal: Marginal) -> None:
        found = self._result.estimates
        with np.errstate(all="ignore"):
            moves = opening_moves(marginal, self._result) / np.sqrt(found.variance.value)
        worst = int(np.argmax(np.nan_to_num(np.abs(moves))))
        if abs(moves[worst]) > _TOLERATED:
            warn(
                "Each subject was watched too briefly. Whether a window opens inside an interval, "
                "and how many it holds, also depend on the subject's effect, which this model "
                "leaves out. That biases the estimates; allowing for it could move "
                f"{found.names[worst]!r} by about {abs(moves[worst]):.1f} standard errors. Use "
                "more or longer windows of each subject, joined by a column 'subject', or fit the "
                "family alone for the distribution of all intervals."
            )

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """The estimates with their standard errors and confidence intervals.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        DataFrame
            `estimate se lower upper` by parameter. The confidence interval of `subject_sd` is not
            symmetric, and holds when it is zero or nearly so; the others are as for the family
            alone.
        """
        table, fit = super().summary(confidence), self._result
        table.loc[SD, ["lower", "upper"]] = fit.variation.limits(fit.sd, confidence)
        warn_bounds(*fit.leaves)
        return table

    @property
    def typical_distribution_(self) -> Distribution:
        """The distribution of a subject whose effect is zero, where all covariates are zero."""
        check_is_fitted(self)
        return self._result.given(None, 0.0)

    @property
    def subject_effects_(self) -> pd.DataFrame:
        """`estimate` and `se` of each subject's random effect on the log scale.

        Estimates are shrunk towards zero, the more so the fewer rows a subject has. If
        `subject_sd` is estimated as 0, all are 0 and their standard errors are `inf`, as none is
        valid.
        """
        check_is_fitted(self)
        effects = self._result.effects
        index = pd.Index(effects.ids, name="subject")
        return pd.DataFrame({"estimate": effects.mean, "se": effects.se}, index)

    def predict_distribution(
        self, X: Rows = None, subject: Hashable | Column | None = None
    ) -> Distribution:
        """The distribution of an interval of a new subject, or of one that was fitted.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, optional
        subject : label, or one label per row, optional
            From the index of `subject_effects_`. The distribution is then averaged over the
            posterior of that subject's random effect, taken as normal. Labels are matched to the
            rows of `X` by position, so a Series must be in the same order.

        Returns
        -------
        Distribution
            One distribution, or one for each row or label.
        """
        covariates = self._read_rows(X)
        if subject is None:
            return with_labels(self._result.distribution(covariates), X)
        effects, known = self._result.effects, self.subject_effects_.index
        single = not pd.api.types.is_list_like(subject) or isinstance(subject, tuple)
        wanted = pd.Index([subject] if single else list(subject), tupleize_cols=False)  # type: ignore[arg-type]
        first = np.flatnonzero(~known.duplicated())  # A resample may hold a subject twice.
        place = known[first].get_indexer(wanted)
        if np.any(place < 0):
            raise ValueError(
                f"subject={show(wanted[np.argmax(place < 0)])} was not fitted. Use a label from "
                "subject_effects_.index, or leave subject out for a new one."
            )
        if not single and covariates is not None and len(covariates) not in (1, len(place)):
            raise ValueError(
                f"subject has {len(place)} labels, but X has {len(covariates)} rows. Give one "
                "label, or one for each row."
            )
        if not single and covariates is not None and len(covariates) > 1:
            require_lined_up(subject, len(place), "subject", X, len(covariates))
        rows = first[place[0] if single else place]
        return with_labels(
            self._result.averaged(covariates, effects.mean[rows], effects.sd[rows]), X
        )
