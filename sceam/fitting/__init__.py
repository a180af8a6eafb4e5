"""What does a fit give? `fit`, `Fit` and its tables."""
