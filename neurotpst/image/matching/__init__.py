"""The segmentation of --psf, matched to the scan and checked against it."""
