"""Sweeps, their folders and plots; traces; the controller for real arms."""
