"""Draws and a design in; predictions, effects and scores out."""
