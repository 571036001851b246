"""The model's expressions at machine speed.
One cached interpreter serves them all, so none waits to compile."""
