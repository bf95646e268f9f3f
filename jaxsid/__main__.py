"""`python -m jaxsid`."""

from jaxsid._cli.main import main

main()
