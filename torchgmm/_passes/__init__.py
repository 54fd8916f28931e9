"""Passes over the data: the kernels that make them, and the statistics that they yield."""
