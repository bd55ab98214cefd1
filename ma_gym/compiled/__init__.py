"""How kernels are compiled and run, and the arithmetic that they are built from."""
