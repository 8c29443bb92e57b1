"""Running the code in a formula on rows of data."""
