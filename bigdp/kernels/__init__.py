"""Machine code for chunk updates, generated from expressions."""
