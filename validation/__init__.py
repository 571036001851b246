"""Studies of fpsolver against independent truth. They use its public API only."""
