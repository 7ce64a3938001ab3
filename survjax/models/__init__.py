"""The regression models. Each fit follows the protocol in `fit.py`."""
