"""Learning the model's error as a function of the state: the neural ODE and its baseline."""
