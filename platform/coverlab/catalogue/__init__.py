"""The SQL catalogue. Its views are public; its tables, whose names begin with an underscore, are not."""
