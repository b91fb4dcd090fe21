"""Risk without simulation: exact loss distributions and their approximations."""
