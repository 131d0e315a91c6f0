"""What changes a frame after its fit: wild voxels, non-negativity and the floor of magnitudes."""
