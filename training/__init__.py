"""Training the network that steers the penalty. Run ``python -m training --help``."""
