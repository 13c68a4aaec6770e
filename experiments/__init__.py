"""Scripts on the public API. Run one with `python -m experiments.NAME`; each takes --quick."""
