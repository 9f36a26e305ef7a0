"""Value iteration, by Gauss-Seidel sweeps."""
