"""The compiled code: numba kernels, and the SIMD type that they use."""
