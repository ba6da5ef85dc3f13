"""Argument checks, type names and optional imports, for every layer."""
