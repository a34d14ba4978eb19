"""From a sample to an answer: a user's model is run over the rows, and its outputs are reduced."""
