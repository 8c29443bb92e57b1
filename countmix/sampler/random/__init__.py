"""The steps for one grouping factor's effects."""
