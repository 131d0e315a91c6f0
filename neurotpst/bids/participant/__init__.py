"""The participant level: denoising each image into the derivative dataset."""
