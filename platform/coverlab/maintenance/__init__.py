"""Looking after stored results: verifying, deleting and copying them."""
