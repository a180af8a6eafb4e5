"""One self-contained HTML page for a fit or a comparison."""

from ._writing import write_report

__all__ = ["write_report"]
