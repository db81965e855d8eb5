"""`python -m pepjax`."""

from pepjax.cli.main import main

main()
