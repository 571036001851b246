"""The search for the best control. `paper` holds the descent that the source paper describes."""
