"""A user's function as a traced program: running it, comparing it, and reading what it does."""
