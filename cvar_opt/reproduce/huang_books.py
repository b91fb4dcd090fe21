"""Goes once benchmarks/saddlepoint.py imports these from books.py."""

from cvar_opt.reproduce.books import huang_model, portfolio_a

__all__ = ["huang_model", "portfolio_a"]
