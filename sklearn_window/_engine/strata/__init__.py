"""A curve for each stratum, with the effects of the covariates shared."""
