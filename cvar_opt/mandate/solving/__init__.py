"""From rules to problems for the solver, and back."""
