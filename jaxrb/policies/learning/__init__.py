"""Policies that do not know P, and learn it as they go."""
