"""The one refinement: a pure rule that chooses the next solve, the estimate of the error, and their
driver."""
