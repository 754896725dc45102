"""One module for each experiment of `supercharger-lab run`."""
