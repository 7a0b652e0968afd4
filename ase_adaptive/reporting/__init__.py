"""What the user is told of a calculation: its choices and its log."""
