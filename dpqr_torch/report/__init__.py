"""A result for people to read: a table, plots and a page. Nothing here spends any budget."""
