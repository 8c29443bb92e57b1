"""The draws: making them, naming them and summarising them."""
