"""What is the marginal likelihood at given parameters? The mode, the determinant and the gradient."""
