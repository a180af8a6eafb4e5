"""Dynamic structural equation models: notation, density, states, effects and causal checks."""
