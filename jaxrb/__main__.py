"""`python -m jaxrb`."""

from jaxrb.cli.app import main

main()
