"""Learning the parameters that models leave out."""
