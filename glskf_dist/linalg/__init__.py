"""Mode operators, Kronecker products and conjugate gradients, on NumPy or CuPy arrays."""
