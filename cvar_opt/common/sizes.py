"""How many cells of an array to work on at a time."""

# A block stays in the processor's cache.
BLOCK_CELLS = 1 << 16
# A chunk bounds the memory of a pass over an array that may be far larger: 32 MB of doubles.
CHUNK_CELLS = 1 << 22
