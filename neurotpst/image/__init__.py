"""A run on an image: its inputs, `denoise` and the result."""
