"""Arrays in, draws out. docs/algorithm.md has the notation that every docstring here uses."""
