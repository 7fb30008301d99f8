"""Designs for one channel that give a polynomial law, and the controller that runs it."""
