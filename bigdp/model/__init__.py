"""What users describe: grids, input sets, shapes, systems and problems."""
