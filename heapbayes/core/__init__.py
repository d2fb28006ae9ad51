"""What the engines need to know of a model family."""
