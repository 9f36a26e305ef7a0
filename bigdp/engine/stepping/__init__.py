"""Explicit time stepping: passes of several stages over a sliding window of chunks."""
