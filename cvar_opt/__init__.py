"""Find the credit portfolio with the least tail risk."""
