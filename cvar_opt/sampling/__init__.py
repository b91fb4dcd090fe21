"""Samplers: they draw a model's scenarios under a proposal and record one likelihood ratio for each."""
