"""The split method: each group of axes is advanced in turn, at its own rate, by up to a whole cell."""
