"""The smallest kind with a measure, a view and two stages of its own. It shows all that a new kind needs."""
