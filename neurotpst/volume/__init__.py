"""The estimator on voxels: penalty, adaptation, guide, series, tiles and standard errors."""
