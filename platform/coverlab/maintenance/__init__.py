"""Looking after stored results: verifying, deleting, tidying and copying them."""
