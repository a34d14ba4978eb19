"""Statistics that judge a sample, and the report that shows them."""
