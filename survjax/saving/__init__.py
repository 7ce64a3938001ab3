"""A model's file: what it holds, what is kept out of it, and the checks on reading it."""
