"""Smoothing that follows the image: along its edges, and less wherever something stands out."""
