"""Study specifications: their validation, their expansion into conditions, and their files."""
