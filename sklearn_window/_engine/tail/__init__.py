"""The engine for the tail: a product-limit body, Pareto excesses, and the two together."""
