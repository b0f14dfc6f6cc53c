"""From a likelihood to an optimum, results, tests and model sets."""
