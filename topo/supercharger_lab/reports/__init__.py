"""Shows what a scenario found: on the terminal, as JSON, as plots and as a page of HTML."""
