"""The mathematics of one tile, and the small solves of the driver."""
