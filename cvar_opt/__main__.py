"""`python -m cvar_opt` runs the command."""

from cvar_opt.cli.main import main

if __name__ == "__main__":
    main()
