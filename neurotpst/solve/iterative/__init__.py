"""The iterative solver of the soft spline: preconditioned conjugate gradients."""
