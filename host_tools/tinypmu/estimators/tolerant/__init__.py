"""Least squares that knows the tolerances of the sensors and of the grid file, for `wls` and `joint`."""
