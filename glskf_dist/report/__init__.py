"""One self-contained HTML page about a stored result."""

from glskf_dist.report.page import write_report

__all__ = ["write_report"]
