"""CVaR's gradient with the obligors' own outcomes integrated out, so that only the factors are drawn."""
