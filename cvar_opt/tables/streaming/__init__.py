"""Large tables of numbers, read a block at a time."""
