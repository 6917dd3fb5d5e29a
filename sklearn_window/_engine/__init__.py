"""Likelihoods and solvers on arrays. Nothing here imports pandas or scikit-learn."""
