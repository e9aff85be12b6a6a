"""Reading a study back: its replicates, comparisons, replays and exports."""
