"""The self-contained HTML report."""

from cvar_opt.output.report.page import render_report

__all__ = ["render_report"]
