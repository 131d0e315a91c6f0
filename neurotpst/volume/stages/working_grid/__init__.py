"""Fitting a scan on the voxels that its content needs, whatever voxels it is stored on."""
