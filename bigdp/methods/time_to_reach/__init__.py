"""The least time to a target, by Gauss-Seidel sweeps."""
