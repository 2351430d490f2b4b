"""What is worth an operator's attention: the watches, and the life of an alarm."""
