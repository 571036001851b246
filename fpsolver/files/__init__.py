"""Problem files, control files and saved runs."""
