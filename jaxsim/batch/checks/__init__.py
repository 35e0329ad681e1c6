"""Checking a finished run, by its counts and by trials that run a few replicas again."""
