"""Studies that run many fits."""
