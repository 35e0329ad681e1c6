"""Categories, samples and orders, with no table to build."""
