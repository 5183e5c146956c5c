"""What compiled kernels are built from: the compilation policy, SIMD lanes and bit access."""
