"""Terms and a data frame in, arrays out. What is learned from the data is frozen for prediction."""
