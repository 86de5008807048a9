"""The fit, written once. It asks for statistics, reads released values, and knows no transport."""
