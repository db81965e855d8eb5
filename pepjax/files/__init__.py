"""Data files as people publish them: bytes → a `Sheet` of untyped columns → a frame."""
