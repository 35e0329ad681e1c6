"""Models given as a start, a step and a reason to stop."""
