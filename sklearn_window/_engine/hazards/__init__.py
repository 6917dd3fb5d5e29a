"""The engine for risk sets: product-limit curves and partial likelihoods."""
