"""Population models that plug into sceam through its public names alone."""
