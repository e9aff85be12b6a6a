"""How a search chooses its points and finds its answer. All of it is a pure function of the results so far."""
