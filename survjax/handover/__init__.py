"""Handing a model over: loading it, predicting from it, recalibrating it and writing it out."""
