"""How do many fits run? Workers, and the store from which a study resumes."""
