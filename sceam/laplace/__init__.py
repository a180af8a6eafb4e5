"""How does a joint likelihood become estimates? Nothing here knows fish or graphs.

The road is `terms`, `marginal`, `search`, `uncertainty`; `_estimate.py` takes it from end to end.
"""
