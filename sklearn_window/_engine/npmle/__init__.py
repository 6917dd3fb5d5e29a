"""The engine for laws that are point masses: the nonparametric maximum likelihood."""
