"""Rating migration, and the value of bonds at the horizon."""
