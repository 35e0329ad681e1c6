"""Saving a run to a file, and deciding whether a file belongs to a run."""
