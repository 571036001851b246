"""From vectors of numbers to the entries of a report, and from those to text."""
