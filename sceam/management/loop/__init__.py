"""Closed-loop management strategy evaluation."""
