"""The error and the warning that a fit can end with."""

__all__ = ["DoubtfulFitWarning", "ModelCheckWarning", "NoEstimateError"]


class NoEstimateError(ValueError):
    """The input is valid, but it determines no finite estimate.

    See Also
    --------
    DoubtfulFitWarning : There is a result, but a doubtful one.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> try:
    ...     sw.WindowExponential().fit(sw.intervals.from_durations([6, 6], "rc"))
    ... except sw.NoEstimateError as error:
    ...     print(str(error).split(":")[0])
    There is no finite estimate
    """


class DoubtfulFitWarning(UserWarning):
    """There is a result, but it or its confidence limits should not be taken at face value.

    See Also
    --------
    NoEstimateError : There is no result.

    Examples
    --------
    Before publishing, turn every such warning into an error.

    >>> import warnings
    >>> import sklearn_window as sw
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sw.DoubtfulFitWarning)
    ...     fit = sw.WindowExponential().fit([1.5, 2.5])
    """


class ModelCheckWarning(DoubtfulFitWarning):
    """A model check failed, so the confidence intervals and p-values may be wrong.

    Whatever reports uncertainty issues it, and names the failed checks with their advice. `fit`,
    `predict` and `score` do not. The fit's `checks_` has the details.

    See Also
    --------
    DoubtfulFitWarning : Its base class.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> issubclass(sw.ModelCheckWarning, sw.DoubtfulFitWarning)
    True
    """
