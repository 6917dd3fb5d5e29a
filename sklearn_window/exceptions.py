"""The error and the warning that a fit can end with."""

__all__ = ["DoubtfulFitWarning", "NoEstimateError"]


class NoEstimateError(ValueError):
    """The input is valid, but it determines no finite estimate."""


class DoubtfulFitWarning(UserWarning):
    """There is a result, but it or its limits should not be taken at face value."""
