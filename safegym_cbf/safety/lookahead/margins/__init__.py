"""What a plan must leave for errors, and so what a first action must leave of a plan."""
