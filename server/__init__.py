"""`gc-master`: the program that plans the rounds and steps the optimizer."""
