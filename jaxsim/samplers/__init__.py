"""Samplers: (state, parameters) -> (state, draws). The top-level package exports them."""
