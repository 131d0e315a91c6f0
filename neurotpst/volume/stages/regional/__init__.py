"""The best estimate of each region's mean: the fit's, and what it removed beyond noise."""
