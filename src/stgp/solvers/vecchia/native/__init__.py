"""The Vecchia solver's calls into the native core. The JAX code beside them is their reference."""
