"""report.html: one offline file that shows a plan, and says how good it is known to be."""

from peakmesh.ui.report.markup import render_report

__all__ = ["render_report"]
