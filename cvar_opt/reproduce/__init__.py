"""The published tables, computed through the library."""
