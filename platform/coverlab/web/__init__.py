"""The page that `coverlab ui` serves. It only reads, and never imports a user's code."""
