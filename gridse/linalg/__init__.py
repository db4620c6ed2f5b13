"""Dense and sparse linear algebra, and the tools that compile kernels."""
