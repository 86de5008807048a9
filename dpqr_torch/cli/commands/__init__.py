"""One module for each command. Each has `register`, and imports nothing heavy until it runs."""
