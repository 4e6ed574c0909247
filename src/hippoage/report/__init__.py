"""Figures and self-contained HTML pages."""

from hippoage.report.page import Page

__all__ = ["Page"]
