"""Hamilton-Jacobi reachability by Lax-Friedrichs time stepping."""
