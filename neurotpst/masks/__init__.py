"""Which voxels to fit: masks and segmentations that are given, and the automatic mask."""
