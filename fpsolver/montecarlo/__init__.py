"""Sample paths and estimators. They share only the model with the grid code, so each checks the other."""
