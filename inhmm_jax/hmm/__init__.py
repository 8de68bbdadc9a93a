"""The hidden chain as mathematics: its prior, its predictors and its transition probabilities."""
