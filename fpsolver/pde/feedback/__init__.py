"""Controls that depend on the state: the Hamilton-Jacobi-Bellman equation, and the law under a policy."""
