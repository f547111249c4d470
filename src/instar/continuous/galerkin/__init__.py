"""Galerkin."""
