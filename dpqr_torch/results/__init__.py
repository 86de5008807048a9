"""A finished fit, and its forms as JSON, tables and text. It holds public and released values only."""
