"""Errors and identifiability."""
