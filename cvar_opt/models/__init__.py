"""Credit models. Each gives the law of the losses in one shape, `CreditModel`, and knows no sampler."""
