"""What other software made: its predictions, and procedures that train it."""
