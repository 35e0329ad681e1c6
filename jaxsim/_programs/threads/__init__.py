"""Running each replica in one thread of a Pallas kernel.

A thread runs the program of a CPU's kernel that has a single lane. `elements.py` rewrites that
program on scalars, in the few operations of `arithmetic.py`, and leaves large arrays in memory.
"""
