"""What to estimate: a file for each kind of statistic, the stopping rule, and the summary."""
