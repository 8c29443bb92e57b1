"""Formula text in, terms out. Nothing here sees data."""
