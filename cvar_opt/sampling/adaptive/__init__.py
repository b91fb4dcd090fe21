"""The default sampler, which aims at a book's tail and learns from a pilot."""
