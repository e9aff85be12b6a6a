"""What one replicate of each kind of study computes."""
