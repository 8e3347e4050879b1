"""The `gec audit follow` command."""

from typer import Typer

app = Typer()
