"""What the control socket offers, a class for each subject."""
