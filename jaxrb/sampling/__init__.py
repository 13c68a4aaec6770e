"""On the device: random words, binomial draws, and moving counts of arms."""
