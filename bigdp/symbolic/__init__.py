"""Tracing of ordinary Python into expression graphs, and the algebra on those graphs."""
