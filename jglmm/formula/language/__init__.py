"""What the text of a formula means."""
