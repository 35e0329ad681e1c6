"""Rewriting one replica's program so that it computes a vector of replicas, one in each lane.

It is what `vmap` does, with three differences. The lanes are the last axis of every array, which
is the one that XLA vectorises. Short sums and small tables become elementwise operations. And idle
lanes are masked, so they cannot keep a loop going.
"""
