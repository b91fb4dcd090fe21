"""A problem in the solver's units, and the calls to HiGHS."""
