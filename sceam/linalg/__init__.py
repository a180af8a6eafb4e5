"""How are the matrices factorised and inverted? Nothing here knows a likelihood."""
