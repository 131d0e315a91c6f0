"""The estimator on voxels. `run` directs it, `plan` decides, and `fit` is one frame's whole way."""
