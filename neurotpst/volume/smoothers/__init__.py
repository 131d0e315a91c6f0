"""The ways of setting the amount of smoothing: steered, by one penalty, by a width, or none."""
