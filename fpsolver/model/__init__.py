"""The problem as mathematics: expressions, laws, costs and controls. It knows no grid and no sample."""
