"""The Assessment contract, and the coupling of an assessment to a DSEM."""
