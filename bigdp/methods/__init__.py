"""The solvers. Each turns a traced problem into chunk updates for the engine."""
