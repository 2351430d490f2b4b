"""Live balances: from the grid to block means, to reconciled values, and back to signals."""
