"""Targets and obstacles: implicit surfaces, negative inside."""

from bigdp.model.shapes import above, ball, below, box, ellipsoid

__all__ = ["above", "ball", "below", "box", "ellipsoid"]
