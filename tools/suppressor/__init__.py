"""Trains the suppressor's network. docs/suppressor.md describes the recipe."""
