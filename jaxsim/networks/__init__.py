"""Reaction networks: Markov jump processes on integer counts, as a layer over `simulate`."""
