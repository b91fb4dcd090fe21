"""The proposals and estimators of particular papers, each for its own model."""
