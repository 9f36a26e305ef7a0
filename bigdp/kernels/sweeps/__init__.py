"""Kernels that update one chunk in place, in a given direction along each axis."""
