"""Fitting a model to data. The methods run on the host, and call one compiled filter many times.

`_model.py` is the interface, and `_work.py` runs the filters. Each method has a file of its own.
"""
