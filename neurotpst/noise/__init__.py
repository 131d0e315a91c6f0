"""The noise model, and the ways of measuring it."""
