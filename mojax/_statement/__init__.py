"""What the user states: a problem and a method."""
