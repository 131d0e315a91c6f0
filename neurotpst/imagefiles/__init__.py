"""Image files: formats, orientation, masks, resampling and the names of outputs."""
