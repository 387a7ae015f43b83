"""The formal model of an election, and the model checker that searches it."""
