"""What to estimate, with a file for each statistic. None of them knows the model."""
