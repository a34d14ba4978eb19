"""How fast estimates converge, and how biased they are, for each way of drawing."""
