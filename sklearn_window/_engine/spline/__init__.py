"""Fitting a log hazard that is a penalised spline in log time."""
