"""Risk and its error from losses and probabilities. These plain functions audit the solver."""
