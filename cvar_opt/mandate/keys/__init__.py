"""The keys of a mandate, bound to one book as rules."""
