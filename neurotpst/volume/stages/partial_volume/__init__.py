"""Correction for partial volume: tissues, their transfer matrix, the blur, and the result."""
