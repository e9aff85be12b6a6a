"""Writing a bundle: one zip file with all that a reader needs to check a study, and to run it again."""
