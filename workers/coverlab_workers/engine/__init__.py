"""The one task and what it needs: blocks, random streams, summaries, the sandbox and the checks of workers."""
