"""The three-way merge of one text file's bytes. It is deterministic, never raises, and in doubt makes no merge."""

from oceanfs.merge.text.merging import MergedText, merge_text

__all__ = ["MergedText", "merge_text"]
