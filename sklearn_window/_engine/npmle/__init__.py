"""The engine for distributions that are point masses: the nonparametric maximum likelihood."""
