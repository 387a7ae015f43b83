"""Gathers what `status`, the page and the metrics report."""
