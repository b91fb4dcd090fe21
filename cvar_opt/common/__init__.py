"""Small helpers that every layer shares."""
