"""Checks a merge of lines against what the file means, for the formats that can be parsed.

The merged text is never made from parsed values, so comments and layout stay as people wrote them.
"""

from oceanfs.merge.text.formats.checking import has_both_meanings, has_checked_values, has_format

__all__ = ["has_both_meanings", "has_checked_values", "has_format"]
