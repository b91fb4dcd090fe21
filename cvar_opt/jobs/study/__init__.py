"""The study of how far optimal weights scatter from one simulation to the next."""
