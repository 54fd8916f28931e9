"""Data as users give it, turned into checked rows."""
