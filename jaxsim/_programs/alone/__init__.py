"""Rewriting a kernel in which each replica runs *alone*, one after another.

That suits a replica with large arrays. A step changes them in place, operations on a whole array
use vectors along it, and the draws of a loop are made for many iterations at once.
"""
