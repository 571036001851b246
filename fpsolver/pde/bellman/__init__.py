"""Bellman's equation on a Markov chain: the best policy, the cost of a given one, and endless totals."""
