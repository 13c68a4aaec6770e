"""The seed axis, the time loop and the devices."""
