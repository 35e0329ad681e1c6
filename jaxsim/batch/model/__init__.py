"""Tracing the user's functions, and what their traces show before anything runs."""
