"""A user's own laws: from weights, from a density or cdf, and by rejection."""
