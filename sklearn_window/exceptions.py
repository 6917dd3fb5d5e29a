"""The error and the warning that a fit can end with."""

__all__ = ["DoubtfulFitWarning", "NoEstimateError"]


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
    Before publishing, make every doubt an error.

    >>> import warnings
    >>> import sklearn_window as sw
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sw.DoubtfulFitWarning)
    ...     fit = sw.WindowExponential().fit([1.5, 2.5])
    """
