"""Viability."""
