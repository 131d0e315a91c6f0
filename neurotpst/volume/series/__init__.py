"""Fitting the frames of a series: each alone, or jointly as time courses times splines."""
