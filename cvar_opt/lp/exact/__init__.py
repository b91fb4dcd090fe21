"""The exact optimum, by HiGHS on a growing set of scenarios."""
