"""Reading the files that users bring, and the results that they saved."""

import lazy_loader as _lazy_loader

# Reading a table should not import every study, as loading one must.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
