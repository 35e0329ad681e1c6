"""Arithmetic, control flow and input checks that every layer uses."""
