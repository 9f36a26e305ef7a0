"""In-place sweeps over a grid until it settles: in RAM, through a window on the store, or on a cluster."""
