"""Coverage studies: methods against simulated processes."""
