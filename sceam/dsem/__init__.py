"""What is the likelihood of a causal graph over time series?"""
