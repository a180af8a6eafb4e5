"""How does a function become a fast program? The only code that knows JAX's internals."""
