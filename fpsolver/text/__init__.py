"""Reading and writing text and CSV tables."""
