"""The time between events, from the times to each person's first event in a window."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.waiting import WaitingModel, WaitingTimes
from sklearn_window._engine.model import Fitted
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array, Rows, Table
from sklearn_window.distributions import LogNormal
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse, refuse_kinds
from sklearn_window.parametric._members import read_member


@documented
class WaitingTimeMixture(FamilyEstimator):
    """The time between events, such as prescriptions, from each person's first in a window.

    A share `prevalent` of the persons were already under way when the window opened, so their
    wait follows the residual distribution. The rest start at a uniform time. The fitted
    distribution is that of the whole time between a prevalent person's events; its 80% point is the
    usual length of a prescription. The window should be several such times long.

    `y` is the waits themselves, or a table. Of a table only the lc rows count, which are each
    window's first. Later rows score 0, and so do windows with no event, since a register holds
    only the persons who had one.

    Parameters
    ----------
    family : estimator, default `WindowLogNormal()`
        Names the family of the time between events.
    length : float, optional
        The length of the window. By default it is that of the table's windows, and if it has
        none, the longest wait.
    {covariance}
    resolution : float or "exact", optional
        The frame period, when waits are counts of frames: an event on the first day is a wait of
        1 day. By default they are read as exact, with a warning if they lie on a lattice that
        matters; "exact" is silent.
    {shape_features, alpha, formula}

    Attributes
    ----------
    prevalent_ : float
        The prevalent proportion of the persons who had an event.
    length_ : float
        The length of the window.
    {shape, scale, attributes}

    See Also
    --------
    sklearn_window.intervals.from_events : Makes the table from a register.
    WindowLogNormal : For a process that nobody joins or leaves.

    References
    ----------
    Støvring, H., Pottegård, A. and Hallas, J. (2016). Determining prescription durations based on
    the parametric waiting time distribution. Pharmacoepidemiology and Drug Safety 25.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_window import WaitingTimeMixture, distributions
    >>> under_way = distributions.LogNormal(0.25, 70).residual_rvs(7500, random_state=0)
    >>> new = np.random.default_rng(1).uniform(0, 365, 2500)
    >>> fit = WaitingTimeMixture(length=365).fit(np.append(under_way, new))
    >>> print(round(fit.prevalent_, 2), round(fit.scale_, -1))
    0.75 70.0
    """

    _fits_epochs = False

    def __init__(
        self,
        family: FamilyEstimator | None = None,
        length: float | None = None,
        *,
        covariance: str = "auto",
        resolution: float | str | None = None,
        shape_features: Sequence[str | int] | None = None,
        alpha: float = 0.0,
        formula: str | None = None,
    ) -> None:
        self.family = family
        self.length = length
        self.covariance = covariance
        self.resolution = resolution
        self.shape_features = shape_features
        self.alpha = alpha
        self.formula = formula

    def _other_family(self) -> str:
        return "Try another family, and check that new persons arrive evenly."

    def _traits(self) -> Traits:
        traits = super()._traits()
        meaning = f"{traits.score_meaning} to a first event"
        return traits._replace(score_meaning=meaning, recall_errors=False, truncation=False)

    def _read_table(self, y: Table) -> Sample:
        sample = super()._read_table(y)
        if sample.running.any():
            remedy = "A wait has no known age. Use NaN, or a family's own estimator."
            refuse(sample, sample.running & ~sample.ageless, "age", sample.age, remedy)
            return sample
        if sample.start is not None:  # A fold of later rows.
            return sample
        refuse_kinds(sample, ~sample.ended, "Give only the persons who had an event.")
        refuse(sample, sample.age > 0, "age", sample.age, "Waits count from the window's start.")
        return replace(sample, running=sample.ended, age=np.full(len(sample), np.nan))

    def _length(self, waits: Sample) -> float:
        ends = waits.duration if waits.upper is None else np.fmax(waits.duration, waits.upper)
        if self.length is not None:
            length = check_number("length", self.length)
            remedy = f"A wait cannot pass length={length:g}. Give the window's length, in its unit."
            refuse(waits, ends - waits.tolerance > length, "duration", ends, remedy)
            return length
        if waits.start is None or waits.window_stop is None:
            return float(ends.max())
        lengths = waits.window_stop - waits.start
        remedy = (
            f"Others are {lengths[0]:g} long, but all persons must be watched equally long. Build "
            "the table with one length of window."
        )
        unequal = np.abs(lengths - lengths[0]) > waits.tolerance + 1e-9 * lengths[0]
        refuse(waits, unequal, "The window's length", lengths, remedy)
        return float(lengths[0]) - (self._period() or 0.0)  # A run of all frames has not ended.

    def _sampling(self) -> WaitingTimes:
        return WaitingTimes(period=self._period(), length=vars(self).get("length_", np.nan))

    def _family_model(self, sampling: SamplingModel, effects: Effects) -> WaitingModel:
        family = LogNormal if self.family is None else read_member(self.family, "family", self)
        if not family._continuous:
            raise ValueError(
                f"family={self.family!r} is for whole numbers. Use a continuous family, with "
                "resolution=1."
            )
        return WaitingModel(family, sampling, effects)

    def _prepared(self, sample: Sample) -> tuple[Sample, SamplingModel]:
        waits = sample.take(sample.running & sample.ended)
        if not len(waits):
            raise NoEstimateError(
                f"There is no finite estimate: none of the {len(sample)} rows is lc, a wait from "
                "a window's start to its first event. Pass the waits themselves."
            )
        return waits, replace(self._sampling(), length=self._length(waits))

    def _keep(self, fitted: Fitted) -> None:
        self.length_ = self._length(fitted.likelihood.sample)
        super()._keep(fitted)

    def _review(self, sample: Sample) -> None:
        super()._review(sample.take(sample.running & sample.ended))

    def _fixed_options(self) -> dict[str, object]:
        return {"length": self.length_}

    def _sides(self, waits: Sample) -> Array:
        sampling = self._fitted_sampling()
        assert isinstance(sampling, WaitingTimes)
        return sampling.sides(self._distribution_fit().distribution(waits.X), waits)

    def _row_scores(self, sample: Sample) -> Array:
        scores, first = np.zeros(len(sample)), sample.running & sample.ended
        scores[first] = np.logaddexp(*self._sides(sample.take(first)))
        return scores

    @property
    def prevalent_(self) -> float:
        """The prevalent proportion of the persons who had an event."""
        return float(self.params_["prevalent"])

    def predict_membership(self, X: Rows, y: Table | None = None) -> Array:
        """The probability that the person behind each wait is prevalent, and that they are new.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, None, or the waits
        y : waits or table, optional

        Returns
        -------
        ndarray of rows x 2
            NaN for a row that is not a wait.
        """
        sample = self._read(X, y, every_row=True)
        probabilities, first = np.full((len(sample), 2), np.nan), sample.running & sample.ended
        with np.errstate(invalid="ignore"):
            probabilities[first] = softmax(self._sides(sample.take(first)), axis=0).T
        return probabilities
