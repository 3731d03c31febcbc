"""What changed in the study, and with what it is associated."""
