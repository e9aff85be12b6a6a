"""What the generators and methods of experiments return, and how that is stored and scored."""
