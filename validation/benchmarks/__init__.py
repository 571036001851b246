"""Speed against other programs, side by side and at equal verified accuracy."""
