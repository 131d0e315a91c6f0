"""Kernels and threads, the machine, clusters, atomic writes, messages, limits and extras."""
