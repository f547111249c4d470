"""Continuation."""
