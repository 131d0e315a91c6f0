"""The solver for the finest lattice, where roughness is taken by differences between voxels."""
