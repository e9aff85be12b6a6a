from coverlab.results.base import Results


class DiceResults(Results):
    main_view, advice, headlines = "dice_results", "Read the view dice_results.", ("source", "pips")
