"""Demography."""
