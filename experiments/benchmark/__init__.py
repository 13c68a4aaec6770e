"""`make bench`: each speed target with its measured ratio. docs/speed.md has the method."""
