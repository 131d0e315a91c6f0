"""Standard errors and intervals, of voxels and of regions."""
