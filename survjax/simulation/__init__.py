"""Simulation studies, their true values, and sample sizes."""
