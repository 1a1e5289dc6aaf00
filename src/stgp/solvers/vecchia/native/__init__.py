"""The Vecchia solver's loops in C++, for a CPU. The JAX code beside them is their reference."""
