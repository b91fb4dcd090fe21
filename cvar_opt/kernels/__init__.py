"""Support for compiled loops. Kernels take arrays and scalars; they neither validate nor own a seed."""
