"""The capital and the break-even spread of new deals, each added alone to the book."""
