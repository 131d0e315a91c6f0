"""Making meshes of masks, surfaces and clouds, and laying a mask in its mesh."""
