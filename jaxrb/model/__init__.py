"""A validated bandit, the catalogue of named ones, and reading files."""
