"""Long Monte Carlo checks of every statistical claim. `make validate` runs them; the tests run short ones."""
