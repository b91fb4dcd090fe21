"""Lists that can be dealt: lots, least sizes and counts of trades."""
