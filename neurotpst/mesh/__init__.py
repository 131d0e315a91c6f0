"""The mesh and the voxel grid: types, geometry, point location, quality and files."""
