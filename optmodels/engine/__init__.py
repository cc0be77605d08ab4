"""From a formulation to a certified fit."""
