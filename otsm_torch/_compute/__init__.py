"""Batch arithmetic, compiled kernels and keyed random numbers."""
