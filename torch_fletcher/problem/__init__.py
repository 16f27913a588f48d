"""f and the constraints as functions of a flat x, and what can be measured at a point."""
