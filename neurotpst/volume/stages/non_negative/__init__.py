"""Constraining a fit so that no value is below zero."""
