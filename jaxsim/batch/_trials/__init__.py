"""Checking a run's estimates by trials: a few replicas that run again with something changed."""
