"""Reading and writing images: formats, orientation, grids and the names of outputs."""
