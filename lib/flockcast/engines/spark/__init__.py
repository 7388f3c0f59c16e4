"""The thin layer that puts kernels on Spark."""
