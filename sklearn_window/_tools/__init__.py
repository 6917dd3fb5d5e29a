"""What the tools share: treating an estimator, a pipeline and a search alike."""
