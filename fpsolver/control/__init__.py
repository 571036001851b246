"""The exact increment, the descents and the polish. Nothing here reads a file or draws."""
