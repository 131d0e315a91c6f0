"""An anatomical guide as covariates: the spline fits what they leave."""
