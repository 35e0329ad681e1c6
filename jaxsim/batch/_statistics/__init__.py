"""What to estimate: a file for each kind of statistic, and the stopping rule."""
